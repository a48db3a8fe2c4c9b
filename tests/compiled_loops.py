"""Runs one path of a job, which may take a loop of its model's own."""

from hyipa.runtime.running import PathFailed, run_paths


def outcome(job, path):
    """The path's results, and whether the loop finished it."""
    try:
        row, memory = run_paths(job, path, 1).rows[0], job.borrow_memory()
    except PathFailed as failed:
        row, memory = failed.outcome.rows[0], failed.memory
    job.release(memory)
    return row, bool(memory.call["in_express"])

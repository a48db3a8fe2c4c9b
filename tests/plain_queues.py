"""A network of queues simulated with plain lists, from the rules in docs/blocks.md. It shares no code with hyipa."""

import math
from collections import Counter
from dataclasses import dataclass, field


@dataclass(eq=False)
class Job:
    priority: float
    arrived: float
    ticket: int
    work: float
    patience: float
    waited: float = 0.0
    has_begun: bool = False


@dataclass(eq=False)
class Node:
    """`service` and `patience` give the next time, and `following` the next node or None."""

    service: object
    patience: object = lambda: math.inf
    servers: float = 1
    size: float = math.inf
    speed: float = 1.0
    preemptive: bool = False
    blocking: bool = False
    following: object = lambda: None
    line: list = field(default_factory=list)
    serving: list = field(default_factory=list)
    blocked: list = field(default_factory=list)
    totals: Counter = field(default_factory=Counter)

    @property
    def jobs(self):
        return len(self.line) + len(self.serving) + len(self.blocked)

    @property
    def free(self):
        return self.servers - len(self.serving) - len(self.blocked)


def place(job):
    return job.priority, job.ticket


class Network:
    def __init__(self, nodes):
        self.nodes, self.now, self.tickets, self.held = nodes, 0.0, 0, []

    def admit(self, node, priority=0, service=None, patience=None):
        if node.jobs + 1 > node.size:
            node.totals["lost"] += 1
            return
        self.tickets += 1
        work, limit = (service or node.service)(), (patience or node.patience)()
        node.line.append(Job(priority, self.now, self.tickets, work, limit))

    def note(self, node, event, job):
        """A weight that differs by class tells whether the right job is meant."""
        weight = 1 + job.priority**2
        node.totals[event] += weight
        node.totals[f"{event} wait"] += weight * job.waited
        node.totals[f"{event} sojourn"] += weight * (self.now - job.arrived)

    def leave(self, node, job, target):
        self.note(node, "leaves", job)
        if target is not None:
            self.admit(target, job.priority)

    def finish(self, node, job):
        node.serving.remove(job)
        target = node.following()
        if node.blocking and target not in (None, node) and target.jobs + 1 > target.size:
            node.blocked.append(job)
            self.held.append((node, job, target))
        else:
            self.leave(node, job, target)

    def abandon(self, node, job):
        node.line.remove(job)
        self.note(node, "abandons", job)

    def settle(self):
        while entry := next((each for each in self.held if each[2].jobs + 1 <= each[2].size), None):
            self.held.remove(entry)
            entry[0].blocked.remove(entry[1])
            self.leave(*entry)
        for node in self.nodes:
            while self.dispatch(node):
                pass

    def dispatch(self, node):
        first, last = min(node.line, key=place, default=None), max(node.serving, key=place, default=None)
        if first and node.free >= 1:
            node.line.remove(first)
            node.serving.append(first)
            if not first.has_begun:
                self.note(node, "starts", first)
            first.has_begun = True
            return True
        if node.preemptive and last and (node.free < 0 or (first and first.priority < last.priority)):
            node.serving.remove(last)
            node.line.append(last)
            return True
        return False

    def advance(self, span):
        self.now += span
        for node in self.nodes:
            node.totals.update(
                jobs=span * node.jobs, waiting=span * len(node.line), blocked=span * len(node.blocked)
            )
            for job in node.serving:
                job.work -= span * node.speed
            for job in node.line:
                job.patience -= span
                job.waited += span

    def run_until(self, time):
        self.settle()
        while True:
            due = [(job.patience, self.abandon, node, job) for node in self.nodes for job in node.line]
            running = [node for node in self.nodes if node.speed]
            due += [
                (job.work / node.speed, self.finish, node, job) for node in running for job in node.serving
            ]
            span, act, node, job = min(due, key=lambda each: each[0], default=(math.inf, None, None, None))
            if self.now + span > time:
                self.advance(time - self.now)
                return
            self.advance(span)
            act(node, job)
            self.settle()

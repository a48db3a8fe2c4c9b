"""Perturbation analysis of discrete queues, from arrays of arrivals and services, and max-plus algebra.

The names in `__all__` are the public interface. Every submodule is internal.
"""

from hyipa.discrete._buffers import buffer_sensitivity, loss_curve
from hyipa.discrete._deadlines import deadline_sensitivity
from hyipa.discrete._jobs import draw_jobs
from hyipa.discrete._maxplus import maxplus_cycle_time, maxplus_period, maxplus_power, maxplus_product
from hyipa.discrete._sojourns import finite_perturbation, mean_sojourn, sojourn_tail
from hyipa.discrete._what_if import replay_jobs

__all__ = [
    "buffer_sensitivity",
    "deadline_sensitivity",
    "draw_jobs",
    "finite_perturbation",
    "loss_curve",
    "maxplus_cycle_time",
    "maxplus_period",
    "maxplus_power",
    "maxplus_product",
    "mean_sojourn",
    "replay_jobs",
    "sojourn_tail",
]

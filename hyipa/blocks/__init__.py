"""Building blocks for networks. Each is written in the public language, as a component of your model."""

from hyipa.blocks._arrivals import arrivals
from hyipa.blocks._delays import delay
from hyipa.blocks._fluid import Buffer, Machine, fluid_network, line, merge, source, split
from hyipa.blocks._petri import PetriNet
from hyipa.blocks._queues import Queue, queueing_network

__all__ = [
    "Buffer",
    "Machine",
    "PetriNet",
    "Queue",
    "arrivals",
    "delay",
    "fluid_network",
    "line",
    "merge",
    "queueing_network",
    "source",
    "split",
]

"""CUDA graphs: the host records a function's launches once, and then starts all of them with one call."""

from tensorreg.runtime.graphs.calls import Repeated, repeat, replayed, stop_using_graphs
from tensorreg.runtime.graphs.pace import gains_from_replay, sweeps_per_read
from tensorreg.runtime.graphs.shelf import release_graphs
from tensorreg.runtime.graphs.trees import copy_all

__all__ = [
    "Repeated",
    "copy_all",
    "gains_from_replay",
    "release_graphs",
    "repeat",
    "replayed",
    "stop_using_graphs",
    "sweeps_per_read",
]

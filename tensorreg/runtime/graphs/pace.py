"""When a loop of sweeps gains from a graph, and how often the host should ask whether it has finished.

`work` is the number of multiply-adds in one sweep's pass over the data.
"""

_LONGEST_REPLAYED = 5e10
_LONG_SWEEP = 2e9
_SWEEPS_PER_READ = 3


def gains_from_replay(work: int) -> bool:
    """In a very long sweep launches do not matter, and it pays more to drop members as they finish."""
    return work <= _LONGEST_REPLAYED


def sweeps_per_read(work: int) -> int:
    """A read leaves the device idle, but for less time than a long sweep after the last would take."""
    return 1 if work > _LONG_SWEEP else _SWEEPS_PER_READ

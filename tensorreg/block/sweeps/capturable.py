"""Which of the block solver's work goes into CUDA graphs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from tensorreg.block.problem import BlockProblem, Iterate
from tensorreg.kernels.dispatch import can_capture
from tensorreg.runtime.graphs import gains_from_replay, replayed
from tensorreg.samples import ResidentSamples, Samples

Result = TypeVar("Result")


@dataclass(eq=False)
class _GraphSamples(ResidentSamples):
    """A dataclass, so that a graph finds X among its arguments."""

    tensor: Tensor

    def __post_init__(self) -> None:
        super().__init__(self.tensor)


def capturable(samples: Samples) -> Samples | None:
    """`samples` as an argument of a graph. None unless they are resident on a GPU."""
    if type(samples) is ResidentSamples and can_capture(samples.device):
        return _GraphSamples(samples.tensor)
    return None


def replay_if_possible(
    function: Callable[..., Result], samples: Samples, problem: BlockProblem, *arguments: object
) -> Result:
    """`function(samples, problem, *arguments)`, through a graph where X allows it."""
    if (resident := capturable(samples)) is None:
        return function(samples, problem, *arguments)
    return replayed(function, resident, problem.for_graphs(), *arguments)


def pass_work(samples: Samples, point: Iterate) -> int:
    """The multiply-adds in one pass over X."""
    return samples.n * samples.sample_size * point.factors[0].shape[:3].numel()


def for_sweeps(samples: Samples, point: Iterate) -> Samples | None:
    """`capturable`, if sweeps of this many patterns are short enough to gain from it."""
    return capturable(samples) if gains_from_replay(pass_work(samples, point)) else None

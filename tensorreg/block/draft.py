"""A single-precision copy of a double-precision problem, on which all but the last sweeps can run.

Sweeps are bound by memory traffic and GEMMs, and both cost half or less in float32.
"""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from tensorreg.block.problem import BlockProblem
from tensorreg.runtime.memory import budget
from tensorreg.samples import ResidentSamples, Samples
from tensorreg.study.reuse import bytes_held, reused

Problem = TypeVar("Problem", bound=BlockProblem)

_WORTHWHILE_BYTES = 16 * 2**20  # below this, a sweep's time is in its launches
_PROBE = 32  # samples that stand for the whole in judging the scale of X


def draft(samples: Samples, problem: Problem, *columns: Tensor) -> tuple[Samples, Problem]:
    """`samples` and `problem` in float32 where that pays, fits the budget and is safe; else as they are.

    `columns` are the problem's other data, with the samples on their last axis.
    """
    if not isinstance(samples, ResidentSamples) or samples.dtype != torch.float64:
        return samples, problem
    if not _WORTHWHILE_BYTES <= samples.tensor.nbytes <= budget():
        return samples, problem
    if not all(_fits_single(part) for part in (samples.tensor[:_PROBE], *(column.T for column in columns))):
        return samples, problem
    doubles = {
        name: value for name, value in vars(problem).items() if getattr(value, "dtype", None) == torch.float64
    }
    single = reused(samples, ("draft",), lambda: ResidentSamples(samples.tensor.float()), bytes_held)
    return single, replace(problem, **{name: value.float() for name, value in doubles.items()})


def _fits_single(values: Tensor) -> bool:
    """Whether float32 holds these values' squares, and four digits of each entry's variation along axis 0."""
    low, high = values.aminmax(dim=0)
    spread, size = high - low, torch.maximum(high, -low)
    return bool(
        (size.max() < 1e6)
        & ((spread == 0) | (spread > 1e-3 * size)).all()
        & ((spread.max() > 1e-6) | (size.max() == 0))
    )

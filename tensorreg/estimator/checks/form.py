"""What all training samples had in common, on which a fit relies and new samples may differ."""

import warnings
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.samples import Samples
from tensorreg.samples.mapped import gathered

# Two axes of a sample in which it is symmetric, and the value on their diagonal if that is always the same.
Symmetry = tuple[int, int, float | None]

_MOST_ENTRIES, _MOST_SAMPLES = 2**22, 16


def _some(samples: Samples, most: int) -> Tensor:
    """Evenly spaced samples, with NaN for infinity."""
    count = min(samples.n, most, max(1, _MOST_ENTRIES // samples.sample_size))
    values = gathered(samples.select(np.linspace(0, samples.n - 1, count).astype(int)))
    return values.nan_to_num_(torch.nan, torch.nan, torch.nan)


def _is_symmetric(values: Tensor, first: int, second: int) -> bool:
    """Up to the rounding of text files. A gap on one side says nothing."""
    sizes = values.abs()
    slack = 1e-3 * (sizes.nansum() / sizes.numel() + sizes)
    return not ((values - values.swapaxes(first + 1, second + 1)).abs() > slack).any()


def learn_symmetries(samples: Samples) -> tuple[Symmetry, ...]:
    shape = samples.sample_shape
    pairs = [(a, b) for a, b in combinations(range(len(shape)), 2) if shape[a] == shape[b] > 1]
    if pairs:  # one sample rules out most
        one = _some(samples, 1)
        pairs = [pair for pair in pairs if _is_symmetric(one, *pair)]
    found = []
    for first, second in pairs:
        drawn = _some(samples, _MOST_SAMPLES)
        values = to_numpy(drawn)
        diagonal = np.unique(values.diagonal(0, first + 1, second + 1))
        if _is_symmetric(drawn, first, second) and len(np.unique(values)) > len(diagonal):
            is_fixed = len(diagonal) == 1 and np.isfinite(diagonal[0])
            found.append((first, second, float(diagonal[0]) if is_fixed else None))
    return tuple(found)


def check_symmetries(symmetries: tuple[Symmetry, ...], samples: Samples) -> None:
    for first, second, level in symmetries:
        values = _some(samples, samples.n)
        diagonal = values.diagonal(0, first + 1, second + 1)
        if not _is_symmetric(values, first, second):
            message = (
                f"The training samples were symmetric in modes {first + 1} and {second + 1}, and the new "
                "ones are not, so their predictions are wrong. If they hold one triangle, fill in the "
                "other."
            )
        elif level is not None and ((diagonal - level).abs() > 1e-4 * values.nan_to_num().abs().max()).any():
            message = (
                f"The training samples had {level:g} on the diagonal, and the new ones have not. Make it so."
            )
        else:
            continue
        warnings.warn(message, stacklevel=caller_level())

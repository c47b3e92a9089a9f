"""What all training samples had in common, on which a fit relies and new samples may differ."""

import warnings
from itertools import combinations

import numpy as np

from tensorreg.labels.outputs import to_numpy
from tensorreg.samples import Samples
from tensorreg.samples.mapped import gathered

# Two axes of a sample in which it is symmetric, and the value on their diagonal if that is always the same.
Symmetry = tuple[int, int, float | None]

_MOST_ENTRIES, _MOST_SAMPLES = 2**22, 16


def _some(samples: Samples, most: int) -> np.ndarray:
    count = min(samples.n, most, max(1, _MOST_ENTRIES // samples.sample_size))
    values = to_numpy(gathered(samples.select(np.linspace(0, samples.n - 1, count).astype(int))))
    return np.where(np.isfinite(values), values, np.nan)


def _is_symmetric(values: np.ndarray, first: int, second: int) -> bool:
    """Up to the rounding of text files. A gap on one side says nothing."""
    slack = 1e-3 * np.abs(np.nan_to_num(values)).mean()
    return not (np.abs(values - values.swapaxes(first + 1, second + 1)) > slack + 1e-3 * np.abs(values)).any()


def learn_symmetries(samples: Samples) -> tuple[Symmetry, ...]:
    shape, found = samples.sample_shape, []
    for first, second in combinations(range(len(shape)), 2):
        if shape[first] == shape[second] > 1 and _is_symmetric(_some(samples, 1), first, second):
            values = _some(samples, _MOST_SAMPLES)
            diagonal = np.unique(values.diagonal(0, first + 1, second + 1))
            if _is_symmetric(values, first, second) and len(np.unique(values)) > len(diagonal):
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
        elif (
            level is not None
            and (np.abs(diagonal - level) > 1e-4 * np.abs(np.nan_to_num(values)).max()).any()
        ):
            message = (
                f"The training samples had {level:g} on the diagonal, and the new ones have not. Make it so."
            )
        else:
            continue
        warnings.warn(message, stacklevel=6)

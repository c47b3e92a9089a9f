"""Making X safe for its number type: rounding is not variation, and squares must stay within range."""

import numpy as np
import torch

from tensorreg.samples.base import Samples
from tensorreg.samples.mapped import mapped, settled
from tensorreg.samples.survey import Survey

# An entry is constant if it varies by less than this share of its size: what is left of a number that was
# once held in float32 or written with six digits.
_ROUNDING = 2.5e-6
# It must also vary this much less than a typical entry, or X + 10⁸ in float64 would count as constant.
_NEGLIGIBLE = 1e-4
# The difference of two nearly equal numbers has few binary digits, and a measurement in small units has many.
_RESIDUE_BITS = 10
# Solvers take fourth powers and sum them, so a type serves only near the fourth root of its range.
_SINGLE_RANGE, _DOUBLE_RANGE = 1e9, 1e70
_LEAST_SINGLE_SPREAD = 1e-17  # of one entry, whose square standardising needs


def conditioned(samples: Samples, seen: Survey, **tables: np.ndarray | None) -> Samples:
    """The samples without rounding in their constant entries, in a type that suits them and the `tables`."""
    extremes = {"X": seen.by_entry} | {
        name: np.stack([table.min(0), table.max(0)]).astype(np.float64)
        for name, table in tables.items()
        if table is not None
    }
    for name, each in extremes.items():
        _check_size(each, name)
    changed = samples
    if (values := constant_values(seen.by_entry)) is not None:
        changed = _with_constants(changed, values)
        extremes["X"] = np.where(np.isnan(values), seen.by_entry, values)
    if samples.dtype == torch.float32 and any(map(needs_double, extremes.values())):
        changed = in_double(changed)
    # Samples with gaps are settled once those are filled.
    return changed if changed is samples or not seen.complete else settled(changed, costly=False)


def constant_values(by_entry: np.ndarray) -> np.ndarray | None:
    """The value of each entry that only rounding varies, and NaN for the others; None if there is none.

    `by_entry` holds each entry's lowest and highest value.
    """
    low, high = by_entry.reshape(2, -1)
    with np.errstate(invalid="ignore", over="ignore"):
        spans, sizes = high - low, np.maximum(high, -low)
        narrow, tiny = spans <= _ROUNDING * sizes, sizes <= _ROUNDING
    suspects = np.flatnonzero((spans > 0) & (narrow | tiny))
    low, high, near = low[suspects], high[suspects], narrow[suspects]
    coarse = np.logical_and(*(np.frexp(end)[0] * 2**_RESIDUE_BITS % 1 == 0 for end in (low, high)))
    varying = spans > 0
    varying[suspects[near | coarse]] = False
    if not ((near | coarse).any() and varying.any()):
        return None
    constant = (near | coarse) & (spans[suspects] <= _NEGLIGIBLE * np.median(spans[varying]))
    if not constant.any():
        return None
    values = np.full_like(spans, np.nan)
    values[suspects[constant]] = np.where(near, low + (high - low) / 2, 0)[constant]
    return values.reshape(by_entry.shape[1:])


def _size(extremes: np.ndarray) -> float:
    return max(float(np.max(extremes[1], initial=0)), -float(np.min(extremes[0], initial=0)))


def _check_size(extremes: np.ndarray, name: str) -> None:
    """Refuse columns whose lowest and highest values, (2, …), not even float64 can serve."""
    size = _size(extremes)
    if size and not 1 / _DOUBLE_RANGE < size < _DOUBLE_RANGE:
        problem = "overflow" if size > 1 else "underflow"
        raise ValueError(
            f"The values of {name} reach {size:.3g}, whose powers {problem} float64. Rescale them."
        )


def needs_double(extremes: np.ndarray) -> bool:
    """Whether float32 cannot serve columns with these lowest and highest values, (2, …)."""
    size = _size(extremes)
    if size and not 1 / _SINGLE_RANGE < size < _SINGLE_RANGE:
        return True
    spans = np.asarray(extremes[1] - extremes[0])
    return bool(((spans > 0) & (spans < _LEAST_SINGLE_SPREAD)).any())


def in_double(samples: Samples) -> Samples:
    """The samples in float64, converted on every pass."""
    return mapped(samples, torch.Tensor.double, torch.float64)


def _with_constants(samples: Samples, values: np.ndarray) -> Samples:
    """The samples with `values` wherever those are not NaN, on every pass. Gaps stay."""
    constants = torch.as_tensor(values, dtype=samples.dtype, device=samples.device)
    kept = constants.isnan()
    return mapped(samples, lambda block: torch.where(kept, block, constants + 0 * block))

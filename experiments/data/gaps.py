"""Samples with gaps, for a model that does not fill them. An entry that no sample has is not a gap."""

import warnings
from collections.abc import Iterator
from math import prod

import numpy as np

from tensorreg.io.labelled import LabelledArray
from tensorreg.labels.names import listing
from tensorreg.runtime.memory import budget

_SHOWN = 5
_CHUNK_ENTRIES = 2**22


def without_gaps(
    array: LabelledArray, rows: np.ndarray, ids: np.ndarray, drop: bool, excluded: np.ndarray | None
) -> np.ndarray:
    """The positions among `rows` of the samples without gaps; any others are an error unless `drop` is set.

    `excluded` are the entries that a stored model leaves out.
    """
    X, everyone = array.values, np.arange(len(rows))
    # A model finds a gap in a large file in its own first pass, where each process reads only its share.
    if X.dtype.kind != "f" or (isinstance(X, np.memmap) and X.nbytes > budget() and not drop):
        return everyone
    if excluded is None or excluded.shape != X.shape[1:]:
        excluded = np.ones(X.shape[1:], dtype=bool)
        for unknown in _unknown(X, rows):
            excluded &= unknown.all(0)
            if not excluded.any():
                break
    counts = np.concatenate([(own & ~excluded).reshape(len(own), -1).sum(1) for own in _unknown(X, rows)])
    broken = np.flatnonzero(counts)
    if not len(broken):
        return everyone
    cells = [
        _describe_cell(array, ids[row], position)
        for row in broken[:_SHOWN]
        for position in np.argwhere(~np.isfinite(X[rows[row]]) & ~excluded)[:_SHOWN]
    ][:_SHOWN]
    more = f" and {counts.sum() - len(cells):,} more" if counts.sum() > len(cells) else ""
    problem = f"{counts.sum():,} cell(s) are missing (absent, NaN or infinite): {', '.join(cells)}{more}."
    if drop and len(broken) < len(rows):
        warnings.warn(
            f"{problem} Their {len(broken)} sample(s) are left out: {listing(ids[broken], 20)}.", stacklevel=2
        )
        return np.flatnonzero(counts == 0)
    advice = f"or data.drop_incomplete=true to leave out their {len(broken)} sample(s)."
    if len(broken) == len(rows):
        advice = "since data.drop_incomplete=true would leave no sample."
        advice += " data.drop_incomplete=variables keeps samples with gaps." if drop else ""
    background = "" if array.space is None else " If they are the images' background, set data.mask."
    raise ValueError(f"{problem} Fit with model.missing=impute to fill them in, {advice}{background}")


def _unknown(X: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    step = max(1, _CHUNK_ENTRIES // prod(X.shape[1:]))
    return (~np.isfinite(X[rows[start : start + step]]) for start in range(0, len(rows), step))


def _describe_cell(array: LabelledArray, sample: str, position: np.ndarray) -> str:
    labels = [index if along is None else along[index] for index, along in zip(position, array.labels[1:])]
    return f"({', '.join(f'{name}={label}' for name, label in zip(array.names, [sample, *labels]))})"

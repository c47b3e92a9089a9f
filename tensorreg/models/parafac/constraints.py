"""Checks and conversions of what a decomposition's modes must be like."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from tensorreg.estimator.arguments import check_number
from tensorreg.labels.labels import find_labels, find_mode, is_numbered, mode_positions
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.parafac.labelled import axes_of
from tensorreg.models.parafac.solver.problem import Observed
from tensorreg.objectives.parafac import Constraints, Roughness, Signs


def read_signs(nonnegative: Any, order: int) -> Signs:
    signs = list(nonnegative) if np.iterable(nonnegative) else [nonnegative] * order
    if len(signs) != order or not all(isinstance(sign, bool | np.bool_) for sign in signs):
        raise ValueError(
            f"nonnegative must be True or False, or one of those for each of the {order} modes of Z; "
            f"got {nonnegative!r}."
        )
    return bool(signs[0]) if len(set(signs)) == 1 else tuple(map(bool, signs))


def read_constraints(model: Any, signs: Signs, rank: int, Z: Any, entries: Observed) -> Constraints:
    shape = entries.shape
    names, labels = axes_of(Z) or ([None] * len(shape), [None] * len(shape))
    if model.fixed is not None and not isinstance(model.fixed, Mapping):
        raise ValueError("fixed must give the loadings by mode, as {1: matrix}.")
    smooth, orthogonal, fixed = (
        {find_mode(mode, names, name): value for mode, value in by_mode(getattr(model, name)).items()}
        for name in ("smooth", "orthogonal", "fixed")
    )
    for mode, positive in enumerate(np.broadcast_to(signs, len(shape))):
        kinds = [mode in smooth, mode in orthogonal, mode in fixed]
        if sum(kinds) > 1 or (kinds[1] and positive):
            raise ValueError(
                f"Mode {mode} can be only one of smooth, orthogonal and fixed, and not orthogonal if it is "
                "non-negative."
            )
        if kinds[1] and shape[mode] < rank:
            raise ValueError(
                f"Mode {mode} has {shape[mode]} entries, too few for {rank} orthogonal components. "
                f"Set rank or max_rank to {shape[mode]} or less."
            )
    found = Constraints(
        {mode: _roughness(width, mode, labels[mode], entries) for mode, width in smooth.items()},
        tuple(orthogonal),
        {mode: _loadings(given, mode, labels[mode], entries) for mode, given in fixed.items()},
    )
    if found.n_fixed > rank:
        raise ValueError(f"fixed gives {found.n_fixed} components, which is more than the rank, {rank}.")
    if found and model.solver != "bcd":
        raise ValueError("smooth, orthogonal and fixed need solver='bcd'.")
    return found


def by_mode(given: Any) -> Mapping[Any, Any]:
    if isinstance(given, Mapping):
        return given
    return dict.fromkeys([] if given is None else [given] if np.isscalar(given) else given, 1.0)


def _roughness(width: Any, mode: int, labels: np.ndarray | None, entries: Observed) -> Roughness:
    size, positions = entries.shape[mode], mode_positions(labels)
    if size < 3:
        raise ValueError(f"Mode {mode} has {size} entries, too few to be smooth.")
    if positions is not None and len(set(np.sign(np.diff(positions)))) > 1:
        raise ValueError(f"Mode {mode} is to be smooth, but its labels are not in order. Sort them.")
    along = entries.tensor(np.arange(size) if positions is None else positions)
    return Roughness.along(along, check_number("The width in smooth", width, 0, strict=True))


def _loadings(given: Any, mode: int, labels: np.ndarray | None, entries: Observed) -> Tensor:
    own = (axes_of(given) or ([], [None]))[1][0]
    values = to_numpy(given).astype(np.float64)
    values = values[:, None] if values.ndim == 1 else values
    if own is not None and labels is not None and not is_numbered(own):
        values = values[find_labels(labels, own, f"fixed, in mode {mode},", "Z", spare=True)]
    if values.ndim != 2 or len(values) != entries.shape[mode]:
        raise ValueError(
            f"fixed must give mode {mode} a column of {entries.shape[mode]} loadings for each component; "
            f"got shape {values.shape}."
        )
    if not (np.isfinite(values).all() and values.any(0).all()):
        raise ValueError(f"The fixed loadings of mode {mode} contain NaN or infinity, or a column of zeros.")
    return entries.tensor(values / np.linalg.norm(values, axis=0))

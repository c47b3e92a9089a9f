"""Runs as one matrix: from a list or a dict of matrices, or from an array of three modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tensorreg.labels.labels import (
    Labels,
    as_labelled,
    bare,
    find_mode,
    is_labelled,
    read_mode_labels,
)
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.labels.sample_mode import find_sample_mode
from tensorreg.models.parafac.common import find_places, put_back
from tensorreg.models.parafac.inputs import read_mask, read_tensor
from tensorreg.models.parafac.labelled import axes_of
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.samples import resolve_device
from tensorreg.samples.convert import as_array, is_dict
from tensorreg.study.matching import Data


@dataclass(frozen=True)
class Layout:
    """The names and labels of the runs, the rows and the columns, and where an array has those modes."""

    names: list[str] | None
    labels: Labels | None
    order: tuple[int, ...] | None  # None for separate matrices

    @classmethod
    def of(cls, Z: Data, shifted_mode: int | str | None, sample_mode: int | str | None) -> Self:
        pieces = _matrices(Z)
        if pieces is None:
            return cls._of_array(as_labelled(Z), shifted_mode, sample_mode)
        if sample_mode not in (None, 0):
            raise ValueError(
                "sample_mode is for an array of three modes. In a list, each matrix is a sample."
            )
        names, labels = axes_of(pieces[0]) or ([None, None], [None, None])
        rows = 0 if shifted_mode is None else find_mode(shifted_mode, ["run", *names], "shifted_mode") - 1
        if rows < 0:
            raise ValueError(
                "shifted_mode is 1 for the matrices' rows, or 2 for their columns; 0 is the runs."
            )
        named = ["run", names[rows] or "mode 1", names[1 - rows] or "mode 2"]
        ids = np.array(list(Z)) if is_dict(Z) else None
        if rows and not any(names):
            raise ValueError("Matrices without names must shift along their rows; transpose them.")
        is_plain = ids is None and not is_labelled(pieces[0])
        return cls(None, None, None) if is_plain else cls(named, [ids, None, labels[1 - rows]], None)

    @classmethod
    def _of_array(cls, Z: Data, shifted_mode: int | str | None, sample_mode: int | str | None) -> Self:
        runs = find_sample_mode(Z, sample_mode)
        others = [mode for mode in range(3) if mode != runs]
        given = (axes_of(Z) or ([None] * 3, []))[0]
        rows = others[0] if shifted_mode is None else find_mode(shifted_mode, given, "shifted_mode")
        if rows == runs:
            raise ValueError(f"shifted_mode must be another mode than that of the runs, which is {runs}.")
        order = (runs, rows, sum(others) - rows)
        names, labels = read_mode_labels(Z, 3)
        if names is None or labels is None:
            return cls(None, None, order)
        return cls([names[mode] for mode in order], [labels[mode] for mode in order], order)


def find_run_masks(y: Data, mask: Data) -> Data:
    """The mask, which may stand second. Unlike a target, it has a matrix for each run."""
    parts = list(y.values()) if is_dict(y) else y if isinstance(y, list | tuple) else None
    order = len(getattr(y, "shape", ())) if parts is None else 1 + np.ndim(parts[0]) if parts else 0
    if order < 3:
        return mask
    if mask is not None:
        raise ValueError("Two masks were given: one as the second argument and one as mask.")
    return y


def _matrices(Z: Data) -> list[Data] | None:
    """The runs, if they were given one by one."""
    if not is_dict(Z) and not isinstance(Z, list | tuple):
        if len(shape := tuple(as_array(bare(Z), "Z").shape)) != 3:
            raise ValueError(
                f"Z must be a list of matrices, or an array of runs × rows × columns; got shape {shape}."
            )
        return None
    pieces = list(Z.values() if is_dict(Z) else Z)
    shapes = [tuple(as_array(bare(piece), "Each run").shape) for piece in pieces]
    for position, shape in enumerate(shapes or [()]):
        if len(shape) != 2 or 0 in shape:
            raise ValueError(
                f"Each run must be a matrix with some entries; run {position} has shape {shape}."
            )
    return pieces


@dataclass(frozen=True)
class Stacked:
    """The runs' rows, one below the other. Rows without any entry are left out of the matrix."""

    given: Data
    places: list[np.ndarray]  # of each run's entries, in the array or in its own matrix
    values: np.ndarray  # (all rows, columns), with NaN in the gaps
    present: np.ndarray  # the rows that have an entry
    matrix: Entries | None  # None if there is no such row

    @classmethod
    def read(cls, Z: Data, mask: Data, layout: Layout, device: str | torch.device | None) -> Self:
        pieces = _matrices(Z)
        if pieces is None:
            places = list(_array_places(Z, layout))
            runs = list(_with_gaps(Z, mask).take(places))
        else:
            masks = _masks(mask, Z, len(pieces))
            places = [_matrix_places(piece, layout, position) for position, piece in enumerate(pieces)]
            runs = [_with_gaps(*pair).take(at) for *pair, at in zip(pieces, masks, places)]
        for position, run in enumerate(runs):
            if run.shape[1] != runs[0].shape[1]:
                raise ValueError(
                    f"The runs may differ in their rows only, but run {position} has {run.shape[1]} columns "
                    f"and run 0 has {runs[0].shape[1]}. If the columns are what shifts, transpose the runs."
                )
            for row, column in np.argwhere(np.isinf(run))[:1]:
                raise ValueError(
                    f"Run {position} contains infinity at ({row}, {column}); mark it as missing with NaN."
                )
        values = np.concatenate(runs)
        present = ~np.isnan(values).all(1)
        target = resolve_device(device, bare(Z if pieces is None else pieces[0]))
        return cls(
            Z, places, values, present, read_tensor(values[present], None, target) if present.any() else None
        )

    @property
    def rows(self) -> list[int]:
        return [len(places) for places in self.places]

    @property
    def lengths(self) -> tuple[int, ...]:
        """Each run's number of rows in the matrix."""
        return tuple(int(part.sum()) for part in np.split(self.present, np.cumsum(self.rows)[:-1]))

    @property
    def like(self) -> Data:
        """An array of the library that the runs came in."""
        pieces = _matrices(self.given)
        return self.given if pieces is None else pieces[0]

    def all_rows(self, rows: Tensor) -> Tensor:
        """Rows of the matrix among those that were given, with NaN in the others."""
        whole = rows.new_full((len(self.present), rows.shape[1]), torch.nan)
        return whole.index_copy_(0, torch.as_tensor(np.flatnonzero(self.present), device=rows.device), rows)

    def filled(self, model: np.ndarray) -> Data:
        """The runs as they were given, with their gaps taken from the `model` of all rows."""
        values = torch.from_numpy(
            np.where(np.isnan(self.values), model, self.values).astype(self.values.dtype)
        )
        pieces = _matrices(self.given)
        if pieces is None:
            return _put_back(values, self.given, np.concatenate(self.places))
        runs = [_put_back(*each) for each in zip(values.split(self.rows), pieces, self.places)]
        return dict(zip(self.given, runs)) if is_dict(self.given) else runs


def _put_back(values: Tensor, given: Data, places: np.ndarray) -> Data:
    return like_input(torch.from_numpy(put_back(values, to_numpy(bare(given)), places)), given)


def _masks(mask: Data, Z: Data, count: int) -> Sequence[Data]:
    if mask is None:
        return [None] * count
    masks = [mask.get(name) for name in Z] if is_dict(mask) and is_dict(Z) else list(mask)
    if len(masks) != count:
        raise ValueError(f"mask must have a matrix for each of the {count} runs; got {len(masks)}.")
    return masks


def _with_gaps(Z: Data, mask: Data) -> np.ndarray:
    values = to_numpy(as_array(bare(Z), "Z"))
    values = values.astype(np.float32 if values.dtype in (np.float16, np.float32) else np.float64, copy=False)
    return values if mask is None else np.where(to_numpy(read_mask(mask, Z)), values, np.nan)


def _in_order(Z: Data) -> np.ndarray:
    shape = tuple(np.shape(bare(Z)))
    return np.arange(np.prod(shape)).reshape(shape)


def _array_places(Z: Data, layout: Layout) -> np.ndarray:
    if not is_labelled(Z) or layout.names is None or layout.labels is None:
        return _in_order(Z).transpose(layout.order or (0, 1, 2))
    places = find_places(Z, layout.names, [None, None, layout.labels[2]])
    return _in_order(Z) if places is None else places


def _matrix_places(matrix: Data, layout: Layout, position: int) -> np.ndarray:
    if layout.names is None or layout.labels is None:
        return _in_order(matrix)
    try:
        places = find_places(matrix, layout.names[1:], [None, layout.labels[2]])
    except ValueError as error:
        raise ValueError(f"In run {position}: {error}") from error
    return _in_order(matrix) if places is None else places

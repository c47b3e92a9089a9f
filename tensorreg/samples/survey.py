"""The one pass that checks X: the extremes of every sample and of every entry, and a few entries in full."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tensorreg.runtime.memory import budget
from tensorreg.runtime.transfer import fetch, send
from tensorreg.samples.base import ChunkedSamples, Samples, tiles
from tensorreg.samples.resident import ResidentSamples
from tensorreg.samples.sharded import ShardedSamples
from tensorreg.samples.streamed import StreamedSamples
from tensorreg.samples.transposed import OtherModeOrder, SamplesLast

_TILE_BYTES = 2**21  # a tile is read four times, so it should stay in cache

Piece = tuple[slice, slice, Tensor]  # some samples, some flat entries, and the matrix of those


@dataclass(frozen=True)
class Survey:
    """Of the finite values. Where there is none, the lowest is +∞ and the highest −∞."""

    by_sample: np.ndarray  # (2, n): the lowest and the highest
    by_entry: np.ndarray  # (2, *sample_shape): the same
    complete: bool  # whether every value is finite
    watch: np.ndarray  # (k,): the flat positions of the entries that were asked for
    # Those entries of every sample, gaps included, stay on the device and in the order in which they lie.
    table: Tensor  # (n, k); it may be X itself
    columns: np.ndarray  # (k,): where `table` has each of `watch`

    @property
    def watched(self) -> np.ndarray:
        """(n, k): the entries that were asked for, in that order."""
        return self.values_of(np.arange(len(self.watch)))

    def values_of(self, places: np.ndarray) -> np.ndarray:
        """The columns of `watched` at `places`."""
        return fetch(self.table.index_select(1, send(self.columns[places], self.table.device)))[0]


def survey(samples: Samples, watch: np.ndarray) -> Survey:
    """One pass, and a second if X has gaps. `watch` holds distinct flat positions within a sample."""
    for complete in (True, False):
        *extremes, table, columns = _extremes(samples, watch, complete)
        by_sample, by_entry = fetch(*extremes)
        if np.isfinite(by_sample).all():
            break
    return Survey(by_sample, by_entry, complete, watch, table, columns)


def _extremes(
    samples: Samples, watch: np.ndarray, complete: bool
) -> tuple[Tensor, Tensor, Tensor, np.ndarray]:
    """The fields `by_sample`, `by_entry`, `table` and `columns` of a survey."""
    if isinstance(samples, ShardedSamples):
        by_sample, by_entry, table, columns = _extremes(samples._share, watch, complete)
        in_order = table.index_select(1, send(columns, table.device))  # shares may lie in different orders
        by_sample, joined = (samples._joined("the check of X", part) for part in (by_sample, in_order.T))
        return by_sample, samples._widest(by_entry), joined.T, np.arange(len(watch))
    modes, pieces = _as_stored(samples)
    stored_shape = [samples.sample_shape[mode] for mode in modes]
    like = torch.empty(0, dtype=samples.dtype, device=samples.device)
    by_sample, by_entry = (like.new_full((2, size), torch.inf) for size in (samples.n, samples.sample_size))
    by_sample[1], by_entry[1] = -torch.inf, -torch.inf
    if isinstance(samples, ResidentSamples) and len(watch) == samples.sample_size:
        table = samples.tensor.flatten(1)
        _extend(by_sample, by_entry, table, complete)
        return by_sample, by_entry.view(2, *stored_shape), table, watch
    coordinates = np.unravel_index(watch, samples.sample_shape)
    stored_places = np.ravel_multi_index([coordinates[mode] for mode in modes], stored_shape)
    places, columns = np.unique(stored_places, return_inverse=True)
    indices = send(places, samples.device)
    table = like.new_empty(samples.n, len(watch))
    for rows, entries, matrix in pieces:
        _extend(by_sample[:, rows], by_entry[:, entries], matrix, complete)
        inside = slice(*np.searchsorted(places, [entries.start, entries.stop]))
        table[rows, inside] = matrix.index_select(1, indices[inside] - entries.start)
    by_entry = by_entry.view(2, *stored_shape).permute(0, *(1 + np.argsort(modes)).tolist())
    return by_sample, by_entry, table, columns


def _as_stored(samples: Samples) -> tuple[list[int], Iterator[Piece]]:
    """The modes in the order in which they lie, and X in pieces that need no reordering."""
    modes, everyone = list(range(len(samples.sample_shape))), slice(0, samples.n)
    lying = (samples._lying() if isinstance(samples, StreamedSamples) else None) or samples
    if isinstance(lying, OtherModeOrder):
        modes, lying = lying._modes, lying._inner
    if isinstance(lying, SamplesLast):
        return modes, ((everyone, entries, matrix) for entries, matrix in lying.matrices())
    if isinstance(lying, ChunkedSamples):
        whole = slice(0, samples.sample_size)
        return modes, ((rows, whole, block.flatten(1)) for rows, block in lying.chunks())
    width = samples.sample_size // samples.sample_shape[0]
    return modes, (
        (everyone, slice(index * width, (index + 1) * width), samples.read_slice(0, index))
        for index in range(samples.sample_shape[0])
    )


def tile_entries(matrix: Tensor) -> int:
    """How much of a matrix to take at a time, for work that reads it several times."""
    return (_TILE_BYTES if matrix.is_cpu else budget(matrix.device) // 4) // matrix.element_size()


def _extend(by_row: Tensor, by_column: Tensor, matrix: Tensor, complete: bool) -> None:
    """Widen the (lowest, highest) of each row and column to take in `matrix`."""
    if not matrix.is_contiguous() and matrix.T.is_contiguous():
        by_row, by_column, matrix = by_column, by_row, matrix.T
    for rows, columns in tiles(len(matrix), matrix.shape[1], tile_entries(matrix)):
        tile = matrix[rows, columns]
        for side, reduce, keep, gap in (
            (0, torch.amin, torch.minimum, torch.inf),
            (1, torch.amax, torch.maximum, -torch.inf),
        ):
            values = tile if complete else tile.nan_to_num(gap, gap, gap)
            for axis, extremes in ((1, by_row[side, rows]), (0, by_column[side, columns])):
                keep(extremes, reduce(values, axis), out=extremes)

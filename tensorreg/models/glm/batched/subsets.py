"""Searches on subsets of one X as one batch. Each gives weight 0 to the samples outside its subset."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tensorreg.models.glm.search import GLMSearch, can_join, completed
from tensorreg.runtime.transfer import send
from tensorreg.samples import ResidentSamples, Samples
from tensorreg.selection.results import Row

_BY_SAMPLE = ("eta", "losses", "shares")  # the parts of a candidate's row that have the samples last


def search_subsets(
    whole: Samples, searches: Sequence[GLMSearch], subsets: Sequence[np.ndarray]
) -> list[GLMSearch] | None:
    """Complete the searches that were begun on these rows of `whole`. None if they cannot be a batch."""
    if not all(_are_rows(search.draft[0], whole, rows) for search, rows in zip(searches, subsets)):
        return None
    widened = [_widened(search, whole, rows) for search, rows in zip(searches, subsets)]
    if not can_join(widened):
        return None
    return [
        replace(search, grids=done.grids, rows=[_narrowed(row, rows) for row in done.rows])
        for search, done, rows in zip(searches, completed(widened), subsets)
    ]


def _are_rows(samples: Samples, whole: Samples, rows: np.ndarray) -> bool:
    """A fold may have filled gaps, merged copies or changed the precision."""
    if not (isinstance(samples, ResidentSamples) and isinstance(whole, ResidentSamples)):
        return False
    if samples.n != len(rows) or samples.dtype != whole.dtype:
        return False
    return bool((samples.tensor == whole.tensor[send(rows, whole.device)]).all())


def _widened(search: GLMSearch, whole: Samples, rows: np.ndarray) -> GLMSearch:
    """The search on all the samples. It has zeros for the y and the covariates of those outside `rows`."""
    index = send(rows, whole.device)

    def spread(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], whole.n).index_copy_(-1, index, values)

    problem = search.draft[1]
    judge = search.judge
    wide_problem = replace(
        problem,
        weights=spread(problem.weights),
        y=spread(problem.y),
        offset=spread(problem.offset),
        basis=spread(problem.basis),
    )
    wide_judge = replace(
        judge, weights=spread(judge.weights), held=spread(judge.held), copies=spread(judge.copies)
    )
    return replace(search, draft=(whole, wide_problem), judge=wide_judge)


def _narrowed(row: Row, rows: np.ndarray) -> Row:
    index = torch.from_numpy(rows)
    return row | {name: row[name][..., index] for name in _BY_SAMPLE if name in row}

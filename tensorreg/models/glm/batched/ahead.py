"""How a fit gets its search: with those of the other outer folds, or of a block of permutations."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np

from tensorreg.estimator.inputs import Inputs
from tensorreg.models.glm.base import BaseGLM
from tensorreg.models.glm.batched.subsets import search_subsets
from tensorreg.models.glm.search import GLMSearch, can_join, completed
from tensorreg.models.glm.solve import GLMTask
from tensorreg.runtime import checkpoint
from tensorreg.samples import Samples
from tensorreg.study.ahead import with_its_block
from tensorreg.study.study import Study

Job = tuple[BaseGLM, GLMTask]  # a tuned model's arguments, and its data
Searches = dict[Hashable, GLMSearch]  # by the names that their fit knows them under

_made_ahead: ContextVar[Searches | None] = ContextVar("searches", default=None)


@runtime_checkable
class ListsSearches(Protocol):
    def _search_jobs(self, study: Study) -> dict[Hashable, Job]:
        """The searches that a fit to `study` may ask `search_for`, by name. It sets no attribute."""


def search_for(name: Hashable, inputs: Inputs, job: Callable[[Inputs], Job]) -> GLMSearch:
    """The search of `job(inputs)`. `job` must also take the inputs with a permuted y."""
    ready = _made_ahead.get()
    if ready and name in ready:
        return ready[name]

    def run(responses: np.ndarray) -> list[GLMSearch]:
        searches = [GLMSearch.begin(*job(replace(inputs, y=y))) for y in responses]
        return completed(searches) if can_join(searches) else [completed([each])[0] for each in searches]

    columns = (inputs.weights, inputs.covariates, inputs.groups, inputs.offset)
    return with_its_block(inputs.samples, ("GLM", name, columns), inputs.y, run)


def search_folds(
    estimator: ListsSearches, whole: Samples, folds: Sequence[Study], subsets: Sequence[np.ndarray]
) -> list[Searches]:
    """Each fold's searches, as far as they can be a batch. `subsets` are the folds' rows in `whole`."""
    found: list[Searches] = [{} for _ in folds]
    with checkpoint.paused():
        try:
            with warnings.catch_warnings(action="ignore"):  # each fold's fit gives its own
                jobs = [estimator._search_jobs(fold) for fold in folds]
            names = [name for name in jobs[0] if all(name in listed for listed in jobs)]
            begun = {name: [GLMSearch.begin(*listed[name]) for listed in jobs] for name in names}
        except ValueError:  # the fit of the fold at fault raises it, or does without a search
            return found
        for name, searches in begun.items():
            for ready, search in zip(found, search_subsets(whole, searches, subsets) or ()):
                ready[name] = search
    return found


@contextmanager
def having(searches: Searches) -> Iterator[None]:
    """The fit inside finds these ready. It skips their loops, so it stores none."""
    token = _made_ahead.set(searches)
    try:
        with checkpoint.paused():
            yield
    finally:
        _made_ahead.reset(token)

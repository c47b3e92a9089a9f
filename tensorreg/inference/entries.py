"""Which entries go with the target: a permutation test of each, with the family-wise error held."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tensorreg.estimator.arguments import check_option, check_seed
from tensorreg.estimator.base import without_autocast
from tensorreg.estimator.checks.ranges import entries_to_watch
from tensorreg.estimator.inputs import learn_and_check_ranges
from tensorreg.inference.permutation import check_permutations
from tensorreg.inference.permuting.contrasts import Contrasts
from tensorreg.inference.permuting.exchange import EXCHANGES, Exchange
from tensorreg.inference.permuting.regions import Regions
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.choose import Expectation
from tensorreg.outcomes.classes import Classes
from tensorreg.outcomes.ordered import declared_grades
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.progress import track
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.samples import Samples
from tensorreg.samples.survey import survey
from tensorreg.study.matching import Data
from tensorreg.study.study import SINGLE, Study

_CACHED_BYTES = 2**22  # So many bytes of the permutations' products with some entries stay in a CPU's cache.


@dataclass(frozen=True, eq=False, repr=False)
class EntryTest:
    """Each entry's association with the target. `entry_test` makes it.

    Attributes
    ----------
    statistics : ndarray shaped like a sample
        The t statistic of the target in a regression of the entry; F for more than two classes, and for
        several outcomes.
    pvalues : ndarray shaped like a sample
        Two-sided and family-wise: with no association anywhere, the chance that any is at most p is p.
    null_maxima : ndarray of shape (n_permutations,)
        The largest absolute statistic of each permutation.
    regions : DataFrame or None
        With regions, a row for each. Every entry then has its region's figures, and 0 and 1 outside them all.
    scheme : str
        What was permuted and how, in words.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import entry_test
    >>> X = np.random.default_rng(0).normal(size=(40, 3, 2))
    >>> entry_test(X, X[:, 0, 0] + X[:, 0, 1], n_permutations=99).pvalues.shape
    (3, 2)
    """

    statistics: np.ndarray
    pvalues: np.ndarray
    null_maxima: np.ndarray
    regions: pd.DataFrame | None
    scheme: str

    @property
    def n_permutations(self) -> int:
        return len(self.null_maxima)

    def __repr__(self) -> str:
        found = self.pvalues if self.regions is None else self.regions["pvalue"].to_numpy()
        what = "entries" if self.regions is None else "regions"
        return (
            f"EntryTest({(found <= 0.05).sum():,} of {found.size:,} {what} at p ≤ 0.05, "
            f"n_permutations={self.n_permutations})"
        )


@documented()
def entry_test(
    X: Any,
    y: Any,
    covariates: Any = None,
    groups: Any = None,
    *,
    regions: Any = None,
    n_permutations: int = 999,
    random_state: Any = None,
    exchange: str = "auto",
) -> EntryTest:
    """Test each entry's association with y, given the covariates, by the maximum statistic over permutations.

    This is the method of Winkler et al. (2014), under the schemes of `permutation_test`. It asks whether an
    entry goes with y on its own. A model's weight says something else: what the entry adds beside all others.

    Parameters
    ----------
    X
    y : array or DataFrame
        Numbers, class labels as text or booleans, grades as an ordered `pandas.Categorical`, a table of
        `event` and `time`, or several outcomes. Whole numbers count as numbers. Several outcomes are tested
        together, by up to five of their principal components.
    covariates, groups
    regions : array, list or dict, optional
        Tests the mean of each region instead. An atlas shaped like a sample, where 0 is no region; or a label
        for each index of a mode, which serves every mode of that length, so that a connectome's edges become
        pairs of networks; or a dict of such labels by mode. One with labels is matched to X by them.
    n_permutations : int
        The smallest possible p-value is 1 / (1 + this).
    random_state
    exchange : "auto", "within" or "whole"
        As for `permutation_test`.

    Returns
    -------
    EntryTest
        With `statistics` and `pvalues`, both shaped like a sample.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import entry_test
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 4, 3))
    >>> np.argwhere(entry_test(X, X[:, 2, 1] + rng.normal(size=60)).pvalues <= 0.05).tolist()
    [[2, 1]]
    """
    check_option("exchange", exchange, EXCHANGES)
    study = Study.read(X, y, covariates, groups=groups, expects=_expectation(y), numeric_text="levels")
    samples = study.single_array("entry_test").on()
    study = study.with_outcome(_as_tested(study.outcome).for_training())
    # One wild sample hides every association, so it is named.
    entries = entries_to_watch(samples.n, samples.sample_size)
    learn_and_check_ranges(study, samples, survey(samples, entries), entries)
    study = study.with_array(replace(study.arrays[SINGLE], samples=samples))
    return entries_of(study, regions, check_permutations(n_permutations), exchange, check_seed(random_state))


def _expectation(y: Data) -> Expectation:
    """There is no model to say what one column is, so its type does."""
    expects = Expectation("entry_test")
    if y is None or expects.kind_of(y) != "numbers":
        return expects
    if declared_grades(y) is not None:
        return replace(expects, kinds=("ordered",))
    return expects if to_numpy(y).dtype.kind in "iuf" else replace(expects, kinds=("classes",))


def _as_tested(outcome: Outcome) -> Outcome:
    """Numbers that take two values are two classes."""
    if outcome.kind != "numbers" or len(np.unique(outcome.values)) != 2:
        return outcome
    return Classes(outcome.values, outcome.weights, classes=np.unique(outcome.values))


@without_autocast
def entries_of(study: Study, regions: Any, count: int, exchange: str, seed: int) -> EntryTest:
    study = study.take(study.used)
    array = study.single_array("entry_test")
    samples = array.on()
    outcome = study.outcome
    if lack := outcome.obstacle(np.arange(study.n)):
        raise ValueError(f"The samples have {lack}, so there is nothing to test.")
    pooling = (
        None
        if regions is None
        else Regions.of(regions, samples.sample_shape, *array.mode_labels, array.space)
    )
    design = Exchange.of(study, exchange, seed)
    contrasts = Contrasts.of(study, design, count)
    observed, largest = _correlations(_columns(samples, pooling, contrasts.basis), contrasts)
    freedom = contrasts.freedom
    width = contrasts.width

    def statistic(r: np.ndarray) -> np.ndarray:
        ratio = freedom * np.square(r, dtype=np.float64) / (1 - np.square(r, dtype=np.float64)).clip(1e-15)
        return np.sign(r) * np.sqrt(ratio) if width == 1 else ratio / width

    # Rounding must not break a tie with a permutation that changes nothing.
    reached = count - np.searchsorted(np.sort(largest[1:]), np.abs(observed) * (1 - 1e-5))
    statistics = statistic(observed)
    pvalues = (1 + reached) / (1 + count)
    table = None
    if pooling is not None:
        table = pd.DataFrame(
            {"region": pooling.names, "entries": pooling.sizes, "statistic": statistics, "pvalue": pvalues}
        )
        statistics = np.r_[statistics, 0][pooling.codes]
        pvalues = np.r_[pvalues, 1][pooling.codes]
    shape = samples.sample_shape
    return EntryTest(
        statistics.reshape(shape), pvalues.reshape(shape), statistic(largest[1:]), table, design.describe()
    )


def _columns(samples: Samples, pooling: Regions | None, basis: np.ndarray) -> Iterator[Tensor]:
    """The entries or the regions' means, some at a time: free of the covariates, and of unit length."""
    gaps = False
    slabs = (slab.flatten(1) for _, slab in samples.slabs(budget(samples.device) // 8))
    for block in track(slabs if pooling is None else [pooling.means(samples)], "Entries"):
        if not block.sum(0).isfinite().all():
            block = block.nan_to_num(torch.nan, torch.nan, torch.nan)
            gaps |= bool((block.isnan().any(0) & ~block.isnan().all(0)).any())
            block = torch.where(block.isnan(), block.nanmean(0), block).nan_to_num(0)
        size = torch.maximum(block.amax(0), -block.amin(0))
        block = block.sub_(block.mean(0)).div_(size.clamp_min(1e-37))
        if basis.size:
            directions = send_like(basis, block)
            block.addmm_(directions, directions.T @ block, alpha=-1)
        lengths = (block * block).sum(0).sqrt_()
        yield block.mul_(
            torch.where(lengths > 8 * torch.finfo(block.dtype).eps * len(block) ** 0.5, 1 / lengths, 0)
        )
    if gaps:
        warnings.warn(
            "X has gaps, which the test of entries fills with each entry's mean.", stacklevel=caller_level()
        )


def _correlations(blocks: Iterator[Tensor], contrasts: Contrasts) -> tuple[np.ndarray, np.ndarray]:
    """Each column's correlation with the observed contrast, and each permutation's largest in size."""
    observed = []
    largest = None
    for block in blocks:
        used = block.any(0)
        varying = block if used.all() else block[:, used]  # half of a scan lies outside the brain
        maxima = []
        for number, table in enumerate(contrasts.tables(block)):
            first, found = _largest(table, varying, contrasts.width)
            maxima.append(found)
            if number == 0:
                observed.append(block.new_zeros(len(used)).masked_scatter_(used, first))
        largest = torch.cat(maxima) if largest is None else torch.maximum(largest, torch.cat(maxima))
    assert largest is not None
    correlations, null_maxima = fetch(torch.cat(observed), largest)
    return correlations, null_maxima


def _largest(table: Tensor, columns: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The first contrast's correlations, and each one's largest. Each has `width` rows of `table`."""
    first = [columns.new_zeros(0)]
    largest = columns.new_zeros(len(table) // width)
    room = min(_CACHED_BYTES, budget() // 4) if columns.is_cpu else budget(columns.device) // 4
    for run in batches(columns.shape[1], table[:, 0].nbytes, room) if columns.numel() else ():
        products = table @ columns[:, run]
        if width > 1:
            products = products.view(len(largest), width, -1).square().sum(1).sqrt()
        first.append(products[0].clone())
        largest = torch.maximum(products.abs_().amax(1), largest)
    return torch.cat(first), largest

"""Which entries go with the target: a permutation test of each, with the family-wise error held."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.dummy import DummyClassifier, DummyRegressor
from torch import Tensor

from tensorreg.estimator.arguments import check_option, check_seed
from tensorreg.inference.covariates import smooth_terms, whiten
from tensorreg.inference.permutation import check_permutations
from tensorreg.inference.permuting.exchange import EXCHANGES, OBSERVED, Exchange
from tensorreg.inference.permuting.regions import Regions
from tensorreg.inference.study import Study
from tensorreg.labels.labels import bare, read_mode_labels, read_space
from tensorreg.labels.outputs import to_numpy
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.progress import track
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.samples import Samples, as_samples
from tensorreg.targets.base import Target

_STRICT = (
    8.0  # added to BIC's cost of a curve, so that the statistic is a linear model's unless that is wrong
)
_CACHED_BYTES = 2**22  # of the products of all permutations with some entries


@dataclass(frozen=True, eq=False, repr=False)
class EntryTest:
    """Each entry's association with the target. `entry_test` makes it.

    Attributes
    ----------
    statistics : ndarray shaped like a sample
        The t statistic of the target in a regression of the entry; F for more than two classes.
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
    y : array of shape (n_samples,)
        Numbers, class labels as text or booleans, or survival records or their table. Whole numbers count as
        numbers.
    covariates, groups
    regions : array, list or dict, optional
        Tests the mean of each region instead. An atlas shaped like a sample, where 0 is no region; or a label
        for each index of a mode, which serves every mode of that length, so that a connectome's edges become
        pairs of networks; or a dict of such labels by mode.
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
    values = to_numpy(y)
    is_labels = (
        values.ndim == 1
        and values.dtype.names is None
        and (values.dtype.kind not in "iuf" or len(np.unique(values)) == 2)
    )
    if is_labels and values.dtype.kind == "f" and np.isfinite(values).all():
        y = y > values.min()
    columns = {"covariates": covariates, "groups": groups, "sample_weight": None, "offset": None}
    study = Study.read(DummyClassifier() if is_labels else DummyRegressor(), X, y, **columns)
    study.survey(as_samples(bare(study.X)))  # one wild sample hides every association
    return entries_of(study, regions, check_permutations(n_permutations), exchange, check_seed(random_state))


def entries_of(study: Study, regions: Any, count: int, exchange: str, seed: int) -> EntryTest:
    study = study.take(study.used)
    samples, target, known = as_samples(bare(study.X)), study.target, study.covariates
    if target.kind == "several":
        raise ValueError("entry_test takes one outcome at a time.")
    if lack := target.obstacle(np.arange(samples.n)):
        raise ValueError(f"The samples have {lack}, so there is nothing to test.")
    names, labels = read_mode_labels(study.X, len(samples.sample_shape))
    pooling = (
        None
        if regions is None
        else Regions.of(regions, samples.sample_shape, names, labels, read_space(study.X))
    )
    design = Exchange.of(study, exchange, seed)
    contrasts = _contrasts(target, design.draw([OBSERVED, *range(count)])[0])
    curves = smooth_terms(known, contrasts[0].T, np.arange(samples.n), np.log(samples.n) + _STRICT)
    offset = [] if target.offset is None else [target.offset]
    basis = whiten(np.column_stack([known, curves, *offset])) / samples.n**0.5
    freedom = samples.n - 1 - basis.shape[1] - contrasts.shape[1]
    contrasts = contrasts - contrasts.mean(2, keepdims=True)
    sizes, contrasts = np.linalg.norm(contrasts[0]), contrasts - contrasts @ basis @ basis.T
    if freedom < 1 or np.linalg.norm(contrasts[0]) < 1e-8 * sizes:
        raise ValueError("The covariates leave nothing of y to test: they determine it, or are too many.")
    units, triangle = np.linalg.qr(contrasts.swapaxes(1, 2))
    contrasts = units.swapaxes(1, 2) * np.sign(triangle[:, :1, :1])
    observed, largest = _correlations(_columns(samples, pooling, basis), contrasts)
    width = contrasts.shape[1]

    def statistic(r: np.ndarray) -> np.ndarray:
        ratio = freedom * np.square(r, dtype=np.float64) / (1 - np.square(r, dtype=np.float64)).clip(1e-15)
        return np.sign(r) * np.sqrt(ratio) if width == 1 else ratio / width

    # Rounding must not break a tie with a permutation that changes nothing.
    reached = count - np.searchsorted(np.sort(largest[1:]), np.abs(observed) * (1 - 1e-5))
    statistics, pvalues, table = statistic(observed), (1 + reached) / (1 + count), None
    if pooling is not None:
        table = pd.DataFrame(
            {"region": pooling.names, "entries": pooling.sizes, "statistic": statistics, "pvalue": pvalues}
        )
        statistics, pvalues = np.r_[statistics, 0][pooling.codes], np.r_[pvalues, 1][pooling.codes]
    shape = samples.sample_shape
    return EntryTest(
        statistics.reshape(shape), pvalues.reshape(shape), statistic(largest[1:]), table, design.describe()
    )


def _contrasts(target: Target, values: np.ndarray) -> np.ndarray:
    """The columns that stand for each permutation's outcomes, (B, k, n)."""
    if target.kind == "classes":
        return 1.0 * (values[:, None] == np.unique(values[0])[1:, None])
    if target.kind == "survival":
        return target.as_one_column()[np.unique(target.values, return_index=True)[1]][values][:, None]
    return values[:, None].astype(np.float64)


def _columns(samples: Samples, pooling: Regions | None, basis: np.ndarray) -> Iterator[Tensor]:
    """The entries or the regions' means, some at a time: free of the covariates, and of unit length."""
    gaps, slabs = False, (slab.flatten(1) for _, slab in samples.slabs(budget() // 8))
    for block in track(slabs if pooling is None else [pooling.means(samples)], "Entries"):
        if not block.sum(0).isfinite().all():
            block = block.nan_to_num(torch.nan, torch.nan, torch.nan)
            gaps |= bool((block.isnan().any(0) & ~block.isnan().all(0)).any())
            block = torch.where(block.isnan(), block.nanmean(0), block).nan_to_num(0)
        size = torch.maximum(block.amax(0), -block.amin(0))
        block = block.sub_(block.mean(0)).div_(size.clamp_min(1e-37))
        if basis.size:
            own = send_like(basis, block)
            block.addmm_(own, own.T @ block, alpha=-1)
        lengths = (block * block).sum(0).sqrt_()
        yield block.mul_(
            torch.where(lengths > 8 * torch.finfo(block.dtype).eps * len(block) ** 0.5, 1 / lengths, 0)
        )
    if gaps:
        warnings.warn("X has gaps, which the test of entries fills with each entry's mean.", stacklevel=5)


def _correlations(blocks: Iterator[Tensor], contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's correlation with the first of `contrasts`, and each of those's largest in size."""
    (count, width, n), observed, table, largest = contrasts.shape, [], None, torch.zeros(())
    for block in blocks:
        table = send_like(contrasts.reshape(-1, n), block) if table is None else table
        used = block.any(0)
        varying, parts = block if used.all() else block[:, used], []  # half of a scan lies outside the brain
        for run in (
            batches(varying.shape[1], table[:, 0].nbytes, _CACHED_BYTES if block.is_cpu else None)
            if used.any()
            else ()
        ):
            products = table @ varying[:, run]
            products = products if width == 1 else products.view(count, width, -1).square().sum(1).sqrt()
            parts.append(products[0].clone())
            largest = torch.maximum(products.abs_().amax(1), largest)
        observed.append(
            block.new_zeros(len(used)).masked_scatter_(used, torch.cat([*parts, block.new_zeros(0)]))
        )
    found, maxima = fetch(torch.cat(observed), largest.to(observed[0]).expand(count))
    return found, maxima

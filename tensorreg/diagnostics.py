"""How good a CP decomposition is.

A decomposition is a fitted estimator, a (weights, factors) pair such as TensorLy's, or a list of factors.
Of coupled arrays, only `compare_ranks` takes the whole; the others take one array's weights and factors.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from torch import Tensor

from tensorreg.algebra import match_components, normal_form
from tensorreg.estimator.arguments import check_integer, check_option
from tensorreg.estimator.base import without_autocast
from tensorreg.labels.labels import bare, find_mode, is_labelled
from tensorreg.labels.outputs import to_numpy
from tensorreg.labels.sample_mode import find_sample_mode, samples_first
from tensorreg.models.parafac.base import Decomposition
from tensorreg.models.parafac.common import moved, share_explained
from tensorreg.models.parafac.inputs import read_factors, scan_tensor
from tensorreg.models.parafac.labelled import Axes, axes_of, match_parts
from tensorreg.models.parafac.replication import (
    FAIR,
    FEWEST_TO_REPLICATE,
    Similarities,
    Subsets,
    influence,
    sample_sizes,
)
from tensorreg.models.parafac.solver.contractions import squared_error
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.problem import Penalised, Problem
from tensorreg.models.parafac.soundness import DegeneracyWarning, congruences, consistency
from tensorreg.runtime.docstrings import documented

__all__ = [
    "DegeneracyWarning",
    "compare_ranks",
    "core_consistency",
    "explained_variance",
    "factor_match_score",
    "sample_influence",
]

_STARTS = 10


def _read(decomposition: Any, Z: Any, mask: Any) -> tuple[Entries, list[Tensor]]:
    factors, axes = read_factors(decomposition, "decomposition")
    entries = scan_tensor(Z, mask, None)
    factors = match_parts(factors, axes, axes_of(Z), "The decomposition")
    shape = tuple(len(factor) for factor in factors)
    if shape != entries.shape:
        raise ValueError(f"The decomposition has shape {shape}, but Z has shape {entries.shape}.")
    if entries.count == 0:
        raise ValueError("Z has no observed entry. In a mask, true means observed.")
    return entries, [entries.tensor(factor) for factor in factors]


@without_autocast
@documented()
def explained_variance(decomposition: Any, Z: Any, mask: Any = None) -> float:
    """1 − ‖Z − X‖²/‖Z‖² over the observed entries, uncentred. A mask of held-out entries scores those.

    Parameters
    ----------
    decomposition : fitted estimator, (weights, factors) pair or list of factors
        The CP form X.
    Z : array of shape (n_samples, p_1, …, p_D)
        The tensor, with NaN in any gaps.
    mask : bool array shaped like Z or like one sample, optional
        False where an entry is to be left out.

    Returns
    -------
    float
        At most 1.

    Examples
    --------
    >>> from tensorreg import SparseCP
    >>> from tensorreg.datasets import make_sparse_cp
    >>> data = make_sparse_cp((12, 10, 8), rank=2)
    >>> explained_variance(SparseCP(2).fit(data.Z), data.Z) > 0.9
    True
    """
    entries, factors = _read(decomposition, Z, mask)
    return share_explained(squared_error(entries, factors), entries)


@without_autocast
@documented(explained_variance)
def core_consistency(decomposition: Any, Z: Any, mask: Any = None) -> float:
    """100·(1 − ‖G − I‖²/R), where G is the least-squares Tucker core for these factors and I is CP's.

    G is fitted to the observed entries, and each weight is shared evenly among the modes.

    Parameters
    ----------
    decomposition, Z, mask

    Returns
    -------
    float
        Near 100 if the components do not interact, and often below 0 when there are too many. NaN at rank 0.

    Examples
    --------
    >>> from tensorreg import SparseCP
    >>> from tensorreg.datasets import make_sparse_cp
    >>> data = make_sparse_cp((12, 10, 8), rank=2)
    >>> core_consistency(SparseCP(2).fit(data.Z), data.Z) > 90
    True
    """
    return consistency(*_read(decomposition, Z, mask))


@without_autocast
@documented(explained_variance)
def sample_influence(decomposition: Any, Z: Any, mask: Any = None) -> pd.DataFrame:
    """How much each sample pulls on the loadings, and how badly they describe it. An outlier is high in both.

    Parameters
    ----------
    decomposition, Z, mask

    Returns
    -------
    DataFrame with a row for each sample
        `leverage` lies between 0 and 1 and sums to the rank; near 1, a sample has a component to itself.
        `residual` is the root mean square of its observed entries' errors, at its least-squares scores.

    Examples
    --------
    >>> from tensorreg import SparseCP
    >>> from tensorreg.datasets import make_sparse_cp
    >>> data = make_sparse_cp((12, 10, 8), rank=2)
    >>> print(round(sample_influence(SparseCP(2).fit(data.Z), data.Z)["leverage"].sum(), 6))
    2.0
    """
    if mode := getattr(decomposition, "sample_mode_", 0) if not is_labelled(Z) else find_sample_mode(Z):
        order = samples_first(mode, np.ndim(bare(Z)))
        given = match_parts(*read_factors(decomposition, "decomposition"), axes_of(Z), "The decomposition")
        decomposition = [given[axis] for axis in order]
        Z, mask = (moved(each, Z, order) for each in (Z, mask))
    entries, factors = _read(decomposition, Z, mask)
    squares, counts = sample_sizes(entries)
    leverage = np.zeros(len(counts))
    if factors[0].shape[1]:
        leverage, squares = influence(entries, factors[1:], counts > 0)
    residual = np.sqrt(squares / np.where(counts, counts, np.nan))
    return pd.DataFrame({"leverage": leverage, "residual": residual}, (axes_of(Z) or ([], [None]))[1][0])


@without_autocast
@documented(explained_variance)
def compare_ranks(
    estimator: Decomposition, Z: Any, ranks: Iterable[int], mask: Any = None, offset: Any = None
) -> pd.DataFrame:
    """The checks by which analysts choose a rank, for unpenalised fits under the estimator's constraints.

    A similarity is the product, over all modes but the samples', of the cosines between two components. Each
    column gives that of the worst pair: 1 is identical, 0.95 equal in practice, and 0.8 fair.
    Every subset of the samples is fitted from random starts of its own.

    Parameters
    ----------
    estimator : SparseCP or SparseCPCV
        It gives the constraints, the seed and the device. If it is fitted, its `outliers_` are left out.
    Z
    ranks : iterable of int
        The ranks to fit.
    mask
    offset : array, optional
        For the Poisson loss, as in `SparseCP.fit`. The explained variance is then a share of the deviance.

    Returns
    -------
    DataFrame with a row for each rank
        `rank`, `explained_variance` and `core_consistency` of the best start; `split_half`, the similarity of
        fits to disjoint halves of the samples; `replication`, that of the whole fit with fits to
        subsets; `start_agreement`, that of the other starts with the best; `degeneracy`, the lowest cosine
        between two components, near −1 when they cancel; `degenerate`; `stable`, whether the `replication` is
        high enough, on which `SparseCPCV` acts; and `replicates`, whether the disjoint halves agree as well.
        Similarities are medians, and NaN for fewer than four samples.

    Examples
    --------
    >>> from tensorreg import SparseCP
    >>> from tensorreg.datasets import make_sparse_cp
    >>> data = make_sparse_cp((12, 10, 8), rank=2)
    >>> compare_ranks(SparseCP(), data.Z, [1, 2, 3])["core_consistency"].gt(90).tolist()[:2]
    [True, True]
    """
    if not isinstance(estimator, Decomposition):
        raise TypeError(f"compare_ranks needs a SparseCP or SparseCPCV; got {type(estimator).__name__}.")
    wanted = [check_integer("Each of ranks", rank) for rank in (ranks if np.iterable(ranks) else [ranks])]
    if not wanted:
        raise ValueError("ranks is empty; give some, such as range(1, 7).")
    estimator, (Z, mask, offset) = estimator._with_samples_first(Z, mask, offset)
    settings = clone(estimator).set_params(init="auto", rank=max(wanted))
    form = settings.set_params(
        array_weights=getattr(estimator, "array_weights_", settings.array_weights)
    )._form_for(Z)
    Z, mask = form.arrange(Z, mask)
    entries = form.read(Z, mask, offset)
    aside = np.zeros(entries.shape[0], bool)
    if len(outliers := getattr(estimator, "outliers_", ())):
        if estimator.module_.shape != entries.shape:
            raise ValueError("The estimator was fitted to another tensor. Pass that one, or a clone of it.")
        aside[outliers] = True
    subsets = Subsets.of(entries, form.plan(max(wanted), Z, entries))
    if min(wanted) < subsets.plan.constraints.n_fixed:
        raise ValueError(f"ranks must be at least the {subsets.plan.constraints.n_fixed} fixed components.")
    kept = (subsets.sizes[1] > 0) & ~aside
    remaining = form.without_samples(entries, aside)
    return pd.DataFrame([_checks(subsets, rank, kept, remaining) for rank in wanted])


def _checks(subsets: Subsets, rank: int, kept: np.ndarray, entries: Penalised) -> dict[str, float]:
    [found], enough = subsets.evidence([rank], kept, _STARTS), kept.sum() >= FEWEST_TO_REPLICATE
    factors = found.stack[:, 0].split(entries.shape)
    similar = subsets.similarities(found.stack, kept, True) if enough else Similarities(np.nan, np.nan, True)
    is_stable = similar.are_stable(found.needed)
    parts = entries.parts(factors) if isinstance(entries, Problem) else [factors]
    cosines = [to_numpy(congruences(part)[1]) for part in parts]
    return {
        "rank": rank,
        "explained_variance": share_explained(squared_error(entries, factors), entries),
        "core_consistency": found.consistency,
        "split_half": similar.split_half,
        "replication": similar.replication,
        "start_agreement": found.agreement,
        "degeneracy": min((float(own.min()) for own in cosines if len(own) > 1), default=np.nan),
        "degenerate": found.degenerate,
        "stable": is_stable,
        "replicates": is_stable and similar.split_half >= FAIR,
    }


@documented(explained_variance)
def factor_match_score(
    decomposition: Any, reference: Any, pairing: str = "best", skip_mode: int | str | None = None
) -> float:
    """The mean, over the components of `reference`, of the product of cosines with their partners (eq. 57).

    Parameters
    ----------
    decomposition
    reference : fitted estimator, (weights, factors) pair or list of factors
        A component of it that is left without a partner counts as 0. A surplus in `decomposition` is ignored.
    pairing : "best" or "size"
        "size" is the paper's pairing by weight.
    skip_mode : int or str, optional
        A mode to leave out. With 0, the two may be fits to different samples.

    Returns
    -------
    float
        1 means the same components, whatever their order and scale.

    Examples
    --------
    >>> from tensorreg import SparseCP
    >>> from tensorreg.datasets import make_sparse_cp
    >>> data = make_sparse_cp((12, 10, 8), rank=2)
    >>> half = SparseCP(2).fit(data.Z[:8])
    >>> factor_match_score(half, data.factors, skip_mode=0) > 0.9
    True
    """
    check_option("pairing", pairing, ("best", "size"))
    ours, own = read_factors(decomposition, "decomposition")
    theirs, axes = read_factors(reference, "reference")
    if skip_mode is not None:
        mode = find_mode(skip_mode, axes[0], "skip_mode")
        (ours, own), (theirs, axes) = _without(mode, ours, own, axes), _without(mode, theirs, axes, axes)
    ours = match_parts(ours, own, axes, "The decomposition", "the reference")
    ours, theirs = (
        [to_numpy(unit) for unit in normal_form([torch.from_numpy(factor) for factor in factors])[1]]
        for factors in (ours, theirs)
    )
    shapes = [tuple(len(factor) for factor in factors) for factors in (ours, theirs)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The decomposition has shape {shapes[0]}, but the reference has shape {shapes[1]}.")
    rank, wanted = ours[0].shape[1], theirs[0].shape[1]
    if wanted == 0:
        return float(rank == 0)
    if pairing == "best":
        cosines = match_components(theirs, ours)[2]
    else:
        cosines = np.stack([np.diagonal(a.T @ b) for a, b in zip(theirs, ours)])
    return float((cosines if skip_mode is None else np.abs(cosines)).prod(0).sum() / wanted)


def _without(mode: int, factors: list[np.ndarray], own: Axes, wanted: Axes) -> tuple[list[np.ndarray], Axes]:
    """One row of the components' lengths stands in for the mode, so that they keep their weights."""
    at = own[0].index(wanted[0][mode]) if wanted[0][mode] and wanted[0][mode] in own[0] else mode
    factors, labels = list(factors), list(own[1])
    factors[at], labels[at] = np.linalg.norm(factors[at], axis=0, keepdims=True), None
    return factors, (own[0], labels)

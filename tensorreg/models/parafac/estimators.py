"""Sparse PARAFAC at one penalty."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

from tensorreg.estimator.arguments import check_integer, check_number, warn_unconverged
from tensorreg.estimator.base import without_autocast
from tensorreg.models.parafac.base import Decomposition
from tensorreg.models.parafac.inputs import find_mask
from tensorreg.models.parafac.solver.descent import refit
from tensorreg.runtime.docstrings import documented
from tensorreg.study.matching import Data


@documented()
@dataclass(eq=False, repr=False)
class SparseCP(Decomposition):
    """A CP decomposition with an elastic net on its factors, of a tensor that may have gaps.

    Minimises ‖observed(Z − X)‖²/2 + alpha·Σ (l1_ratio·|a| + (1 − l1_ratio)·a²/(2·variance)), where the sum
    runs over the entries a of all factors of X (Shi, Li, Sitek and Li 2017, eq. 7). `SparseCPCV` chooses
    `alpha`, and with it the rank and the zeros.

    Z may be a dict of coupled arrays, which share their samples and so their scores. `weights_`, `factors_`,
    `mode_names_` and `mode_labels_` are then dicts too, with each array's own.

    Parameters
    ----------
    rank : int
        The number of components to start with. The penalty may remove some.
    alpha : float
        The strength of the penalty. The loss is a sum, so `alpha` grows with the size and unit of Z.
    l1_ratio : float or "auto"
        The lasso's share, from 0 to 1. "auto" is the mix that 0.8 gives when the factors' entries and their
        variances are about 1, whatever the unit of Z.
    prior : "estimate", "identity" or list
        The variances. "estimate" takes them from the slices' sums of squares (eq. 33), and "identity" sets
        them to 1. A list has a number or a vector for each mode.
    nonnegative : bool, or list with one for each mode
        Keep the factors at or above zero.
    refit : bool
        After the penalised fit, fix its zeros and minimise the error alone (Algorithm 2).
    solver : "bcd" or "adamax"
        Block coordinate descent, or Adamax, whose steps read only sampled fibres.
    batch_size : int, or list with one for each mode, optional
        For "adamax", the indices that a step draws in each mode.
    init : "auto", "nvecs", "random", factors or array
        "nvecs" starts from the unfoldings' singular vectors and "random" from Gaussian draws. "auto" tries an
        algebraic start, which spares the others if its components are distinct and strong. Otherwise it is
        "nvecs", on a compressed copy if the tensor is large, or for "adamax" fitted to a subtensor first.
        A list of factors, a (weights, factors) pair or a dense array is the only start.
    n_init : int
        The number of starts, run together. All but the first are random.
    tol : float or None
        Stop when a sweep's steps are worth less than this share of the objective, or when Adamax's relative
        step length is below √tol/10. None is 5 over the number of observed entries, but at most 1e-4.
    max_iter : int
        The most sweeps, or rounds of 20 Adamax steps.
    device, random_state, verbose
    smooth : mode, list of modes, or dict of widths by mode, optional
        Modes whose loadings are smooth, by number or name. A width, by default 1, is about how many entries
        to either side are averaged over. Numeric labels give the spacing.
    orthogonal : mode or list of modes, optional
        Modes whose loadings are orthogonal, which prevents degeneracy. The penalty makes no zeros there.
    fixed : dict of arrays by mode, optional
        Known loadings, such as published spectra, with a column for each component. They are kept up to
        scale. Column k of each mode belongs to the same component, and any further components are free.
        The fixed components come first, in the order given.
    sample_mode : int or str, optional
        The mode of the samples, which `transform` scores and the checks of replication divide. By default it
        is the mode with a name such as "subject" or "sample", and else 0.
    loss : "squared" or "poisson"
        "poisson" is for counts: half the deviance takes the place of half the squared error, and all factors
        are non-negative. Z may then be a sparse COO tensor of torch or SciPy, whose other entries are zeros.
    array_weights : "noise", "balanced" or dict
        For coupled arrays, the number that multiplies each one's squared error. "noise" is one over the
        variance that a fit of that array alone leaves. "balanced" gives all the same sum of squares.

    Attributes
    ----------
    weights_, factors_, rank_
    scores_ : ndarray of shape (n_samples, rank_)
        The samples' factor times `weights_`.
    array_weights_, explained_variance_by_array_ : dict
        For coupled arrays, each one's weight, and the share of its sum of squares that is explained.
    sample_mode_ : int
        The mode that was taken for the samples.
    explained_variance_ : float
        The share of the observed entries' sum of squares that the model accounts for. Under the Poisson loss
        it is the share of the deviance that one rate for all entries leaves.
    n_observed_, sum_of_squares_ : int and float
        The number of observed entries, and that sum.
    l1_ratio_ : float
        `l1_ratio` as a number.
    ridge_ : float
        0, or the ridge with which a fit that ran wild in the gaps was refitted, after a `DegeneracyWarning`.
    objective_, n_iter_, converged_, module_, mode_names_, excluded_

    Examples
    --------
    >>> from tensorreg.datasets import make_sparse_cp
    >>> data = make_sparse_cp((12, 10, 8), rank=2, missing=0.2)
    >>> model = SparseCP(rank=2).fit(data.Z)
    >>> [factor.shape for factor in model.factors_], model.impute(data.Z).shape
    ([(12, 2), (10, 2), (8, 2)], (12, 10, 8))
    """

    rank: int = 1
    _: KW_ONLY
    alpha: float = 0.0
    l1_ratio: float | str = 0.8
    prior: Any = "estimate"
    nonnegative: bool | Sequence[bool] = False
    refit: bool = False
    solver: str = "bcd"
    batch_size: Any = None
    init: Any = "auto"
    n_init: int = 4
    tol: float = 1e-7
    max_iter: int = 1000
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    smooth: Any = None
    orthogonal: Any = None
    fixed: Any = None
    sample_mode: int | str | None = None
    loss: str = "squared"
    array_weights: str | Mapping[str, float] = "noise"

    @without_autocast
    def fit(self, Z: Any, y: Any = None, mask: Any = None, offset: Any = None) -> Self:
        """Decompose Z. An entry is missing where Z is NaN or masked, or where `mask` is false.

        A mask that all samples share may have the shape of one sample.

        Coupled arrays are paired by their samples' ids, or else by position. A sample that an array lacks is
        absent from it or all NaN, and `mask` is a dict. In a sparse Z, a gap is a stored NaN.

        For the Poisson loss, `offset` is the log of each sample's depth or exposure. It has one number for
        each sample, or broadcasts to Z: shape (n, 1, K) gives each of K visits its own.

        `fit(Z, mask)` works too. A target in that place, as a pipeline passes it, is ignored.
        """
        with self._fitting(Z, find_mask(Z, y, mask), offset) as (model, given):
            model._learn(*given)
        return self

    def _learn(self, Z: Data, mask: Data, offset: Data) -> None:
        rank = check_integer("rank", self.rank)
        alpha = check_number("alpha", self.alpha)
        form = self._form_for(Z)
        Z, mask = form.arrange(Z, mask)
        entries = form.read(Z, mask, offset)
        plan = form.plan(rank, Z, entries)
        penalty = plan.penalty(entries, alpha)
        fit = plan.fit(entries, penalty)
        if self.refit:
            [again] = refit(entries, [fit], penalty, plan.stopping)
            penalty = penalty.at(0.0)
            fit = replace(
                again, n_iter=fit.n_iter + again.n_iter, converged=fit.converged and again.converged
            )
        if not fit.converged:
            warn_unconverged(self, "Raise max_iter or tol, lower the rank, or use a stronger penalty.")
        form.keep(fit, penalty, entries, plan, Z)
        self.l1_ratio_ = penalty.l1_ratio

"""Sparse and low-rank tensor regression by stagewise unit-rank factorisation (He et al. 2018)."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from tensorreg.estimator.arguments import (
    check_integer,
    check_number,
    check_option,
    check_seed,
    warn_unconverged,
)
from tensorreg.estimator.base import without_autocast
from tensorreg.estimator.inputs import Inputs, read_inputs
from tensorreg.estimator.supervised import SupervisedRegressor
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.surf.deflation import SOLVERS, Component, FitBatches, deflate
from tensorreg.models.surf.path import SURFPath
from tensorreg.models.surf.problem import Problems, Settings
from tensorreg.models.surf.slices import slice_source
from tensorreg.models.surf.stagewise import Stagewise
from tensorreg.nn.surf import SURF
from tensorreg.runtime import checkpoint
from tensorreg.runtime.docstrings import documented
from tensorreg.samples import Samples
from tensorreg.selection.criteria import pooled_scores
from tensorreg.selection.folds import fold_weights
from tensorreg.selection.grids import report_edges
from tensorreg.study.study import Study


@without_autocast
@documented()
def surf_path(
    X: Any,
    y: Any,
    *,
    step_size: float | str = "auto",
    l2: float | str = 0.01,
    xi: float | None = None,
    max_steps: int | None = None,
    device: Any = None,
) -> SURFPath:
    """The path of ‖y − ⟨X, W⟩‖²/n + λ·‖W‖₁ + `l2`·‖W‖² over unit-rank W, by Algorithm 1.

    The data are taken as given: nothing is centred or scaled.

    Parameters
    ----------
    X, y
    step_size : float or "auto"
        The ℓ1 norm ε of a step.
    l2 : float
        The ridge penalty.
    xi : float, optional
        The least gain that a step must bring. With a given `step_size`, it defaults to the paper's ε²/2.
    max_steps : int, optional
        The path ends after so many steps, or before λ turns negative.
    device

    Returns
    -------
    SURFPath
        It has `lambdas` and `l1_norms`, of shape (n_steps,), and `coef(step)` and `factors(step)`.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> surf_path(X, y, max_steps=50).coef(-1).shape
    (4, 3)
    """
    settings = _settings(step_size, l2, xi, max_steps)
    if settings.xi is None and settings.step_size is not None:
        settings = replace(settings, xi=settings.step_size**2 / 2)
    _refuse_shards(X)
    inputs = read_inputs(X, y, None, None, device)
    samples, weights = inputs.samples, inputs.weights[None]
    problems = Problems(
        slice_source(samples), inputs.covariates, weights, torch.zeros_like(weights), settings
    )
    tracer = Stagewise(problems, inputs.numeric_y()[None], settings)
    tracer.advance(problems, weights.new_zeros(1))
    return _as_path(samples, tracer.path())


@documented()
@dataclass(eq=False, repr=False)
class SURFRegressor(SupervisedRegressor):
    """Linear regression on arrays, with a coefficient that is a sum of sparse unit-rank components.

    Each component W minimises mean (r − ⟨X, W⟩)² + `l1`·‖W‖₁ + `l2`·‖W‖², where r is the residual of the
    components before it. Cross-validation chooses `l1` for each, and stops when one more does not help.

    Parameters
    ----------
    max_rank : int
        The most components.
    l1 : None, float or list
        None to cross-validate. A number serves every component, and a list has one for each; the fit then
        ends at the first component that comes out empty.
    l2 : float or "auto"
        The ridge penalty. "auto" is 0.01 times the variance of an entry, which is 1 when standardised.
    step_size : float or "auto"
        The ℓ1 norm ε of a step. "auto" follows the scale of each component's residual.
    xi : float, optional
        The least gain ξ in the objective that a step must bring. None is ε²/2 times an entry's variance.
    max_steps : int or None
        The most steps on one path; None for no limit.
    cv
    solver : str
        "stagewise" (Algorithm 1) or "acs" (alternating convex search along a grid of `l1`).
    standardize, fit_intercept
    tol, max_iter : float and int
        For "acs": the relative change in the factors at which to stop, and the most sweeps.
    device, random_state, verbose, missing

    Attributes
    ----------
    coef_, intercept_, covariate_coef_, weights_, factors_, rank_, importances_
    l1_, paths_ : lists
        Each component's penalty and `SURFPath`, in the order found, as in `module_.factors`.
    l2_ : float
        The ridge penalty that was used.
    grid_edges_
    cv_results_ : dict of ndarray
        The validation curves: `rank` (the component, from 1), `l1`, and the `mean_score` and `std_score` of
        the negative mean squared error. They include the component that was turned down.
    objective_, n_iter_, converged_
    module_, mode_names_, covariate_names_, space_, excluded_, imputer_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> model = SURFRegressor().fit(X, y)
    >>> model.coef_.shape, model.score(X, y) > 0.9
    ((4, 3), True)
    """

    # For the models that version 1 stored.
    l2_: float | None = field(default=None, init=False)

    max_rank: int = 50
    _: KW_ONLY
    l1: float | Sequence[float] | None = None
    l2: float | str = "auto"
    step_size: float | str = "auto"
    xi: float | None = None
    max_steps: int | None = 100_000
    cv: Any = 5
    solver: str = "stagewise"
    standardize: bool = True
    fit_intercept: bool = True
    tol: float = 1e-3
    max_iter: int = 500
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "error"

    def fit(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Fit to X of shape (n, p_1, …, p_D). Samples that share a value of `groups` stay in one fold."""
        return self._fit_given(X, y, covariates, sample_weight, groups)

    def _learn(self, study: Study) -> None:
        settings = replace(self._settings(), **checkpoint.earlier_defaults(self, l2=0.01))
        seed = check_seed(self.random_state)
        _refuse_shards(study.single_array(type(self).__name__).source)
        inputs, _ = self._prepare(study)
        response = inputs.numeric_y()

        train, held = inputs.weights[None], torch.zeros_like(inputs.weights)[None]
        if settings.l1 is None:
            inside, outside = fold_weights(self.cv, inputs, inputs.groups, seed)
            train, held = torch.cat([train, inside]), torch.cat([held, outside])
        fits = FitBatches(inputs.samples, inputs.covariates, train, held, settings)
        components = deflate(fits, response, self.verbose)

        kept = [component for component in components if component["kept"]]
        module = _module(fits.problems(0), inputs, response, kept)
        self._keep(module, inputs, module.factors_by_output())
        l1, l2 = [float(each["l1"]) for each in kept], settings.l2 or float(fits.problems(0).l2[0])
        data = (inputs.samples, response, inputs.covariates, inputs.weights)
        with torch.no_grad():
            self.l1_ = np.array(l1)
            self.l2_ = l2
            self.objective_ = float(module.objective(*data, l1=l1, l2=l2))
        self.paths_ = [_as_path(inputs.samples, component["path"]) for component in kept]
        self.cv_results_ = _curves(components, held[1:].sum(1)) if settings.l1 is None else None
        self.n_iter_ = sum(component["n_iter"] for component in components)
        self.converged_ = all(component["converged"] for component in components)
        self.grid_edges_ = {"rank": "largest"} if settings.l1 is None and len(kept) == self.max_rank else {}
        self._warn()

    _title = "SURF regression"
    _method = "a sum of sparse unit-rank regressions (SURF; He et al. 2018)"
    _tuned = ("rank", "l1")  # its l2 is set, and not searched
    _shards = False

    def _pinned(self) -> dict[str, object]:
        return {"l1": self.l1_}

    def _settings(self) -> Settings:
        l1, max_rank = _check_l1(self.l1), check_integer("max_rank", self.max_rank)
        return _settings(
            self.step_size,
            self.l2,
            self.xi,
            self.max_steps,
            l1=l1,
            solver=check_option("solver", self.solver, SOLVERS),
            max_rank=min(max_rank, len(l1)) if isinstance(l1, tuple) else max_rank,
            fit_intercept=self.fit_intercept,
            standardize=self.standardize,
            tol=self.tol,
            max_iter=self.max_iter,
        )

    def _warn(self) -> None:
        if self.grid_edges_ and self.max_rank > 2:  # a lower limit is meant to bind
            report_edges(self, rank=("largest", "max_rank"))
        if self.converged_:
            return
        if self.solver == "acs":
            warn_unconverged(self, "Raise max_iter, tol or l2.")
        else:
            message = f"A path ran out of its max_steps={self.max_steps} steps. Raise max_steps or step_size."
            warnings.warn(message, ConvergenceWarning, stacklevel=caller_level())


def _settings(step_size: Any, l2: Any, xi: Any, max_steps: Any, **others: Any) -> Settings:
    return Settings(
        l2=_auto_or_number("l2", l2),
        step_size=_auto_or_number("step_size", step_size, strict=True),
        xi=None if xi is None else check_number("xi", xi),
        max_steps=2**62 if max_steps is None else min(check_integer("max_steps", max_steps), 2**62),
        **others,
    )


def _auto_or_number(name: str, value: Any, strict: bool = False) -> float | None:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"{name} must be 'auto' or a number; got {value!r}.")
    return None if isinstance(value, str) else check_number(name, value, strict=strict)


def _check_l1(l1: Any) -> float | tuple[float, ...] | None:
    values = l1.tolist() if isinstance(l1, np.ndarray | Tensor) else l1
    if isinstance(values, Sequence) and not isinstance(values, str):
        return tuple(check_number("each of l1", value) for value in values)
    return None if values is None else check_number("l1", values)


def _refuse_shards(X: Any) -> None:
    if isinstance(X, Samples) and X.sharded:
        raise ValueError(
            "SURF cannot be sharded over processes, as they would have to communicate at every step. "
            "Run it in one process; a memory-mapped X need not fit in memory."
        )


def _module(problems: Problems, inputs: Inputs, y: Tensor, components: list[Component]) -> SURF:
    """The module of the fit to all samples, which is the first of `problems`."""
    shape, covariates = problems.shape, inputs.covariates
    columns = [y.new_zeros(sum(shape), 0), *(component["factors"][:, None] for component in components)]
    scale = problems.scale[0].view(shape) if problems.standardized else None
    factors = torch.cat(columns, 1).split(shape)
    module = SURF.from_factors(factors, y.new_zeros(()), y.new_zeros(covariates.shape[1]), scale)
    with torch.no_grad():
        intercept, coef = problems.unpenalised(y - module(inputs.samples, covariates), covariates)
    return SURF.from_factors(factors, intercept, coef, scale)


def _as_path(samples: Samples, fields: dict[str, Tensor]) -> SURFPath:
    arrays = {name: to_numpy(tensor) for name, tensor in fields.items()}
    return SURFPath(samples.sample_shape, float(arrays.pop("step_size")), **arrays)


def _curves(components: list[Component], fold_sizes: Tensor) -> dict[str, np.ndarray]:
    grids = [to_numpy(component["grid"]) for component in components]
    errors = np.hstack([to_numpy(component["errors"]) for component in components]).astype(np.float64)
    return {
        "rank": np.repeat(np.arange(1, len(grids) + 1), [len(grid) for grid in grids]),
        "l1": np.concatenate(grids).astype(np.float64),
        **pooled_scores(errors, to_numpy(fold_sizes)),
    }

"""The ensemble's estimators."""

import warnings
from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tensorreg.estimator.arguments import check_option, check_seed
from tensorreg.estimator.base import TensorEstimator
from tensorreg.estimator.checks.ranges import without_wild_values
from tensorreg.estimator.inputs import read_new_covariates, read_target
from tensorreg.estimator.intervals import IntervalMixin
from tensorreg.estimator.supervised import SupervisedClassifier, score_predictions
from tensorreg.labels.labels import bare, take_samples
from tensorreg.labels.names import listing
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.models.auto.blend import Judge, shared_counts
from tensorreg.models.auto.estimators import AutoTensorClassifier, AutoTensorRegressor
from tensorreg.models.ensemble.arrays import aligned_arrays, leading_array, present_rows
from tensorreg.models.ensemble.blend import (
    BASE,
    LINEAR,
    STRONGEST,
    Mixture,
    array_weights,
    calibrated,
    level_among,
    view_shares,
)
from tensorreg.models.ensemble.limits import learn_limits, within
from tensorreg.models.ensemble.parts import VIEWS, fit_views
from tensorreg.models.ridge.base import Part, Training
from tensorreg.models.ridge.copies import originals
from tensorreg.models.ridge.estimators import TensorRidge, TensorRidgeClassifier
from tensorreg.runtime import checkpoint
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.progress import stage
from tensorreg.runtime.transfer import fetch, send, send_like
from tensorreg.samples import Samples, as_samples
from tensorreg.study.levels import code_levels
from tensorreg.study.matching import match_samples, read_column_names
from tensorreg.views.base import View

_EMPTY = 1e30  # a penalty that leaves only the intercept and covariates


def part_key(array: str, view: str) -> str:
    return f"{array}/{view}" if array else view


@dataclass(frozen=True)
class FittedArray:
    training: Training
    mixture: Mixture
    held_out: Part


class BaseEnsemble(TensorEstimator):
    __metadata_request__fit: ClassVar = {"covariates": True, "groups": True}
    __metadata_request__predict: ClassVar = {"covariates": True}
    __metadata_request__score: ClassVar = {"covariates": True}

    _title = "Tensor ensemble"
    _method = "a blend of a linear tensor model with ridge models of nonlinear views of the samples"
    _shards = True

    views: Any
    time_mode: Any
    cv: Any
    missing: str
    device: Any
    random_state: Any
    verbose: bool | int

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "mixture_" in vars(self)

    def _for_numbers(self) -> "BaseEnsemble":
        return self._twin(TensorEnsembleRegressor)

    def _names(self) -> tuple[list[str], bool]:
        """The views, and whether the user asked for each."""
        known, given = [LINEAR, STRONGEST, *VIEWS], self.views
        if isinstance(given, str) and given == "auto":
            return known, False
        given = [given] if isinstance(given, str) else given
        if not isinstance(given, Collection) or not len(given):
            raise ValueError(f"views must be 'auto' or a list of names; got {given!r}.")
        given = [check_option("each of views", name, known) for name in given]
        return [name for name in known if name in given], True

    @documented()
    def fit(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Fit every part, and weigh the parts by their predictions for held-out training samples.

        Parameters
        ----------
        X : array of shape (n_samples, p_1, …, p_D), or a dict of such arrays by name
            The arrays of a dict may differ in shape. They are matched by their ids if all have ids, and else
            by position. A subject lacks an array if its id is absent there, or its values are all NaN.
        y, covariates, sample_weight, groups
        """
        fitted = copy(self)  # so that a failed fit leaves this model as it was
        fitted.blend_, fitted.estimators_, fitted.views_, fitted.skipped_ = {}, {}, {}, {}
        fitted.limits_, fitted.readers_ = {}, {}
        columns = {"y": y, "covariates": covariates, "sample_weight": sample_weight, "groups": groups}
        if isinstance(X, Mapping):
            training, held_out = fitted._fit_several(aligned_arrays(X, *columns.values()), columns)
        else:
            one = fitted._fit_array("", X, columns)
            training = one.training
            held_out = one.held_out
            fitted.mixture_ = one.mixture
            fitted.variants_ = {}
            if LINEAR in fitted.blend_:
                fitted.variants_["linear model alone"] = Mixture({LINEAR: 1.0}, 0 * one.mixture.levels)
        fitted._finish(training, held_out)
        self.__dict__.update(vars(fitted))
        return self

    def _shared(self) -> dict[str, Any]:
        names = {"device", "verbose", "missing", "class_weight"} & set(self.get_params())
        return {name: getattr(self, name) for name in names} | {"random_state": check_seed(self.random_state)}

    def _dense(self, numbers: type, classes: type, **options: Any) -> Any:
        return (classes if is_classifier(self) else numbers)(**self._shared() | options)

    def _fit_array(self, array: str, X: Any, columns: dict[str, Any], among: int = 1) -> FittedArray:
        names, asked = self._names()
        auto = self._dense(AutoTensorRegressor, AutoTensorClassifier, cv=self.cv)
        inputs = auto._read_inputs(X, *columns.values())
        checkpoint.identify(self, X=inputs.samples, groups=inputs.groups)
        limits, outlying = learn_limits(inputs.samples)
        inputs = replace(inputs, samples=within(inputs.samples, limits)) if outlying else inputs
        if not is_classifier(self):
            inputs.numeric_y()  # only for its errors
            inputs = replace(inputs, y=without_wild_values(inputs.y.astype(np.float64)))
        training, parts = auto._training(inputs), dict[str, Part]()
        if LINEAR in names:
            with stage("Linear model"):
                parts[LINEAR] = auto._fit(training)
        else:  # something must match new samples to the fit, and fill their gaps
            self.readers_[array] = self._dense(TensorRidge, TensorRidgeClassifier, priors="independent")
            self.readers_[array]._fit(training)
        mode = self.time_mode.get(array, "auto") if isinstance(self.time_mode, Mapping) else self.time_mode
        others = [name for name in names if name != LINEAR]
        found = fit_views(training, others, mode, asked, self._shared())
        if not (parts := parts | found.parts):
            raise ValueError(f"None of the views could be fitted: {'; '.join(found.skipped.values())}.")
        judge = Judge.of(training, list(parts.values()))
        shares = view_shares(judge, parts, among)
        mixture, eta = calibrated(judge, parts, shares)
        self.limits_[array] = limits
        for name, part in parts.items():
            self.blend_[part_key(array, name)] = shares[name]
            if shares[name] or name == LINEAR:  # an unused view is not kept, as some hold training samples
                self.estimators_[part_key(array, name)] = part.estimator
                self.views_ |= {part_key(array, name): found.views[name]} if name in found.views else {}
        self.skipped_ |= {part_key(array, name): reason for name, reason in found.skipped.items()}
        keyed = {part_key(array, name): own for name, own in mixture.multipliers.items()}
        counts = shared_counts([parts[name] for name in mixture.multipliers])
        return FittedArray(training, Mixture(keyed, mixture.levels), Part(self, eta, counts))

    def _fit_several(self, arrays: dict[str, Any], columns: dict[str, Any]) -> tuple[Training, Part]:
        leader = leading_array(arrays)
        columns = match_samples(leader, **columns)
        count = len(read_target(columns["y"], tuple(bare(leader).shape)))
        columns["covariates"], levels = code_levels(columns["covariates"])
        names = read_column_names(columns["covariates"])
        columns = {
            key: None if own is None else own if np.isscalar(own) else to_numpy(own)
            for key, own in columns.items()
        }
        base = self._dense(
            TensorRidge, TensorRidgeClassifier, priors="independent", alpha=_EMPTY, standardize=False
        )
        with warnings.catch_warnings(action="ignore"):  # each array's fit says the same
            training = base._training(base._read_inputs(np.arange(count)[:, None] / count, *columns.values()))
            null = base._fit(training).held_out[0]
        base.covariate_names_, base.covariate_levels_ = names, levels or None
        base.ranges_, self.readers_[BASE] = None, base
        judge = Judge.of(training, [Part(base, null, torch.ones_like(null[0]))])
        fits, etas, shifts = dict[str, FittedArray](), {}, {}
        for name, array in arrays.items():
            rows = present_rows(array)
            own: dict[str, Any] = {
                key: each if each is None or np.isscalar(each) else each[rows]
                for key, each in columns.items()
            }
            if len(rows) < 2 or (is_classifier(self) and len(np.unique(own["y"])) < len(base.classes_)):
                raise ValueError(
                    f"The array {name!r} has {len(rows)} subject(s), too few or not of every class."
                )
            with stage(name):
                present = array if len(rows) == count else take_samples(array, rows)
                fits[name] = self._fit_array(name, present, own, len(arrays))
            eta, has = _spread(fits[name], rows, count, training)
            shifts[name] = level_among(judge, null, send(np.isin(training.rows, rows), null.device))
            etas[name] = torch.where(has, eta - send_like(shifts[name], null)[:, None], null)

        def combined(kept: list[str]) -> tuple[Mixture, Tensor, dict[str, float]]:
            chosen = [etas[name] for name in kept]
            weights = dict(zip(kept, array_weights(judge, null, torch.stack(chosen)).tolist()))
            parts = {name: Part(self, eta, null[0]) for name, eta in zip([*kept, BASE], [*chosen, null])}
            outer, eta = calibrated(judge, parts, weights | {BASE: 1 - sum(weights.values())}, len(kept))
            multipliers, terms = {BASE: sum(outer.multipliers.values())}, {}
            for name in kept:
                inner, weight = fits[name].mixture, outer.multipliers[name]
                multipliers |= {key: weight * own for key, own in inner.multipliers.items()}
                terms[name] = weight, weight * (inner.levels - shifts[name])
            return Mixture(multipliers, outer.levels, terms), eta, weights

        self.mixture_, eta, weights = combined(list(arrays))
        self.blend_: dict[str, float] = {
            key: own * weights[key.split("/")[0]] / sum(weights.values()) for key, own in self.blend_.items()
        }
        others = {name: [other for other in arrays if other != name] for name in arrays}
        self.variants_ = {f"without {name}": combined(kept)[0] for name, kept in others.items() if kept}
        return training, Part(self, eta, torch.ones_like(null[0]))

    def _finish(self, training: Training, held_out: Part) -> None:
        self.arrays_ = [name for name in self.limits_ if name] or None
        reader = self._reader(next(iter(self.limits_)))
        named = self.readers_.get(BASE, reader)
        self.covariate_names_, self.covariate_levels_ = named.covariate_names_, named.covariate_levels_
        self.n_covariates_, self.n_features_in_ = reader.module_.n_covariates, reader.n_features_in_
        for name in ("mode_names_", "mode_labels_", "space_", "excluded_", "imputer_", "filled_share_"):
            setattr(self, name, getattr(reader, name))
        self.converged_ = all(model.converged_ for model in self.estimators_.values())
        if training.classes is not None:
            self.classes_ = training.classes
        if isinstance(self, IntervalMixin):
            errors = training.encode(training.inputs.y[None])[0, 0] - held_out.held_out[0]
            self._keep_errors(
                *fetch(errors, training.design.weights * (held_out.counts > 0)), training.inputs.groups
            )

    def _reader(self, array: str) -> Any:
        return self.estimators_.get(part_key(array, LINEAR)) or self.readers_[array]

    def _variants(self) -> dict[str, Any]:
        reduced = {name: copy(self) for name in self.variants_}
        for name, model in reduced.items():
            model.mixture_, model.variants_ = self.variants_[name], {}
        return reduced

    def _seen(self, array: str, X: Any, covariates: Any) -> tuple[Samples, Tensor]:
        """One array's new samples as its parts get them, and their covariates."""
        samples, table = self._reader(array)._read_new(X, covariates)
        return within(samples, self.limits_[array]), table

    def _part_eta(self, key: str, samples: Samples, table: Tensor) -> Tensor:
        view: View | None = self.views_.get(key)
        with torch.no_grad():
            return self.estimators_[key].module_(samples if view is None else view._of(samples), table)

    def _eta(self, X: Any, covariates: Any) -> Tensor:
        check_is_fitted(self)
        multipliers = self.mixture_.multipliers
        if self.arrays_ is None:
            if isinstance(X, Mapping):
                raise ValueError("This model was fitted to one array, and X is a dict.")
            seen = self._seen("", X, covariates)
            eta = torch.stack([own * self._part_eta(key, *seen) for key, own in multipliers.items()]).sum(0)
            return eta + send_like(self.mixture_.levels, eta)
        if not isinstance(X, Mapping) or not set(X) <= set(self.arrays_):
            raise ValueError(f"X must be a dict with some of the arrays {listing(self.arrays_)}.")
        if absent := [name for name in self.arrays_ if name not in X]:
            warnings.warn(f"X has no {listing(absent)}, so every subject is taken to lack it.", stacklevel=3)
        arrays, base = aligned_arrays(X, covariates), self.readers_[BASE]
        covariates = match_samples(leading_array(arrays), covariates=covariates)["covariates"]
        blank = as_samples(np.zeros((len(bare(leading_array(arrays))), 1)), base.module_.intercept.device)
        table = read_new_covariates(covariates, blank, base)
        null = base._linear_predictor(blank, table)
        eta = null * multipliers[BASE] + send_like(self.mixture_.levels, null)
        for name, (weight, levels) in self.mixture_.arrays.items():
            if name in arrays and len(rows := present_rows(array := arrays[name])):
                index = send(rows, eta.device)
                own = array if len(rows) == len(eta) else take_samples(array, rows)
                seen = self._seen(name, own, table[index])
                keys = [key for key in multipliers if key.split("/")[0] == name]
                eta[index] += sum(multipliers[key] * self._part_eta(key, *seen) for key in keys)
                eta[index] += send_like(levels, null) - weight * null[index]
        return eta

    def _score(self, metric: Any, X: Any, y: Any, covariates: Any, sample_weight: Any) -> float:
        X = aligned_arrays(X, y) if isinstance(X, Mapping) else X
        given = match_samples(leading_array(X), y=y, covariates=covariates, sample_weight=sample_weight)
        predicted = self.predict(X, given["covariates"])
        return score_predictions(metric, given["y"], predicted, given["sample_weight"])


def _spread(fit: FittedArray, rows: np.ndarray, count: int, whole: Training) -> tuple[Tensor, Tensor]:
    """An array's held-out η for each sample of `whole`, and whether there is one."""
    own, places = fit.training, np.full(count, -1)
    distinct = np.full(own.given.samples.n, -1)
    distinct[own.rows] = np.where(to_numpy(fit.held_out.counts) > 0, np.arange(len(own.rows)), -1)
    places[rows] = distinct[originals(own.given)]
    index = send(places[whole.rows], fit.held_out.held_out.device)
    return fit.held_out.held_out[:, index], index >= 0


@documented()
@dataclass(eq=False, repr=False)
class TensorEnsembleRegressor(IntervalMixin, RegressorMixin, BaseEnsemble):
    """`AutoTensorRegressor`, blended with models of views of X by their errors on held-out training samples.

    It finds signal that is not linear in the entries, such as band power or the shape of a movement. Where
    the linear model is enough, the result is that model. A sample far outside the training range is clipped
    to it. X is an array, or a dict of arrays by name. There is no `coef_`: each of `estimators_` has its own.

    **A model that uses "radial" or "ranks" holds up to 1,500 training samples**, also when it is stored.

    Parameters
    ----------
    views : "auto" or list of str
        From "linear", "strongest" (the entries that go most with y), "covariance", "bands" (a covariance for
        each band), "power", "filters", "radial" and "ranks". "auto" takes all that apply to the samples and
        fit the memory budget.
    time_mode : "auto", str, int, or a dict of those by array
        The mode that is time or wavelength: its name, or its place among a sample's modes, from 0.
    cv : int or splitter
        The folds of the linear model's sparse part.
    missing, device, random_state, verbose

    Attributes
    ----------
    blend_ : dict
        Each fitted view's share; they sum to 1. A key is the view's name, or "array/view" for a dict.
    estimators_ : dict
        Under the same keys: the auto model, and the ridge of each view that has a share.
    views_ : dict
        The transformers of `tensorreg.views` whose results those ridges take.
    skipped_ : dict
        For each view that was not fitted, why.
    arrays_ : list of str or None
        The names in X, if it was a dict.
    converged_, covariate_names_

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorEnsembleRegressor
    >>> rng = np.random.default_rng(0)
    >>> X, y = rng.normal(size=(150, 3, 64)), rng.normal(size=150)
    >>> X[:, 0] *= np.exp(y / 2)[:, None]  # y shows in one channel's power
    >>> model = TensorEnsembleRegressor().fit(X[:100], y[:100])
    >>> model.score(X[100:], y[100:]) > 0.8
    True
    """

    views: Any = "auto"
    _: KW_ONLY
    time_mode: Any = "auto"
    cv: Any = 5
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "impute"

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The predicted response, (n,)."""
        return like_input(self._eta(X, covariates), leading_array(X))

    def score(self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None) -> float:
        """R² of the predictions."""
        return self._score(r2_score, X, y, covariates, sample_weight)


@documented(TensorEnsembleRegressor)
@dataclass(eq=False, repr=False)
class TensorEnsembleClassifier(ClassifierMixin, BaseEnsemble):
    """`TensorEnsembleRegressor` for class labels: it blends log odds, and calibrates the blend.

    Parameters
    ----------
    views, time_mode, cv, class_weight, missing, device, random_state, verbose

    Attributes
    ----------
    blend_, estimators_, views_, skipped_, arrays_, classes_, converged_, covariate_names_

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorEnsembleClassifier
    >>> X, y = np.random.default_rng(0).normal(size=(120, 3, 64)), np.arange(120) % 2
    >>> X[y == 1, 0] *= 2
    >>> TensorEnsembleClassifier().fit(X[:80], y[:80]).score(X[80:], y[80:])
    1.0
    """

    __metadata_request__decision_function: ClassVar = {"covariates": True}
    __metadata_request__predict_proba: ClassVar = {"covariates": True}
    __metadata_request__predict_log_proba: ClassVar = {"covariates": True}

    views: Any = "auto"
    _: KW_ONLY
    time_mode: Any = "auto"
    cv: Any = 5
    class_weight: Any = None
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "impute"

    def decision_function(self, X: Any, covariates: Any = None) -> Any:
        """The log odds: (n,) and positive for `classes_[1]`, or (n, classes) beyond two."""
        return like_input(self._eta(X, covariates), leading_array(X))

    def _log_proba(self, X: Any, covariates: Any) -> Tensor:
        eta = self._eta(X, covariates)
        return (eta if eta.ndim == 2 else torch.stack([torch.zeros_like(eta), eta], 1)).log_softmax(1)

    def predict_proba(self, X: Any, covariates: Any = None) -> Any:
        """The probability of each of `classes_`, (n, classes), calibrated on held-out training samples."""
        return like_input(self._log_proba(X, covariates).exp(), leading_array(X))

    def predict_log_proba(self, X: Any, covariates: Any = None) -> Any:
        """The logarithm of `predict_proba`."""
        return like_input(self._log_proba(X, covariates), leading_array(X))

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The most probable labels."""
        return SupervisedClassifier._labels(self, self._eta(X, covariates), leading_array(X))

    def score(self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None) -> float:
        """The share of correct predictions."""
        return self._score(accuracy_score, X, y, covariates, sample_weight)

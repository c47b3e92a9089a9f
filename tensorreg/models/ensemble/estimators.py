"""The ensemble's estimators."""

import warnings
from collections.abc import Collection, Hashable
from copy import copy
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.arguments import check_flags, check_option, check_seed
from tensorreg.estimator.intervals import IntervalMixin
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing
from tensorreg.models.ensemble.fitting import Fitting
from tensorreg.models.ensemble.grouped import Grouped, GroupedClassifier, GroupedRegressor
from tensorreg.models.ensemble.limits import within
from tensorreg.models.ensemble.mixture import BASE, Fitted, Mixture, part_key
from tensorreg.models.ensemble.parts import GAPS, LINEAR, STRONGEST, VIEWS
from tensorreg.models.ensemble.source import Source, groups_to_centre
from tensorreg.models.glm.batched.ahead import Job
from tensorreg.outcomes.choose import QUANTITIES
from tensorreg.runtime.docstrings import documented
from tensorreg.runtime.transfer import send, send_like
from tensorreg.samples.convert import is_dict
from tensorreg.study.arrays import present_rows
from tensorreg.study.matching import Data
from tensorreg.study.study import SINGLE, Study

# What the ensemble says of its X, it says as the model of its first array does.
_OF_FIRST_ARRAY = (
    *("n_features_in_", "mode_names_", "mode_labels_", "space_"),
    *("excluded_", "imputer_", "filled_share_"),
)


class BaseEnsemble(Grouped):
    __metadata_request__fit: ClassVar = {"groups": True}

    _title = "Tensor ensemble"
    _method = "a blend of a linear tensor model with ridge models of nonlinear views of the samples"

    views: Any
    time_mode: Any
    cv: Any
    # Models of earlier releases lack these.
    time_mode_: int | dict[str, int] | None = None
    time_mode_reasons_: dict[str, str] | None = None

    def __sklearn_is_fitted__(self) -> bool:
        return "mixture_" in vars(self)

    def _names(self) -> tuple[list[str], list[str]]:
        """The views, and those of them that the user named."""
        known = [LINEAR, STRONGEST, *VIEWS]
        given = [self.views] if isinstance(self.views, str) else self.views
        if not isinstance(given, Collection) or not len(given):
            raise ValueError(f"views must be 'auto' or a list of names; got {given!r}.")
        asked = [check_option("each of views", name, ["auto", *known]) for name in given]
        return [name for name in known if name in asked or ("auto" in asked and name != GAPS)], asked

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
        return self._fit_given(X, y, covariates, sample_weight, groups)

    def _fitting(self, study: Study) -> Fitting:
        check_flags(self, "recenter")
        classifies = study.outcome.kind == "classes"
        names = ["device", "verbose", "missing", *(["class_weight"] if classifies else [])]
        shared = {name: getattr(self, name) for name in names}
        shared["random_state"] = check_seed(self.random_state)
        return Fitting(self, *self._names(), shared, classifies)

    def _learn(self, study: Study) -> None:
        fitting = self._fitting(study)
        self._keep(study, fitting, *fitting.fit(study.held(self.device)))

    def _search_jobs(self, study: Study) -> dict[Hashable, Job]:
        return {} if self.recenter else self._fitting(study).search_jobs(study)

    def _keep(self, study: Study, fitting: Fitting, whole: Fitted, variants: dict[str, Fitted]) -> None:
        mixture, readout = whole.calibrated()
        self.mixture_: Mixture = mixture
        self.variants_ = {name: variant.calibrated()[0] for name, variant in variants.items()}
        self.blend_ = fitting.shares
        self.estimators_ = fitting.estimators
        self.views_ = fitting.views
        self.skipped_ = fitting.skipped
        modes = {name: mode for name, (mode, _) in fitting.time_modes.items()}
        self.time_mode_ = modes if study.is_dict else modes.get(SINGLE)
        self.time_mode_reasons_ = {name: reason for name, (_, reason) in fitting.time_modes.items()}
        self.limits_ = fitting.limits
        self.readers_ = fitting.readers
        self.arrays_ = list(study.arrays) if study.is_dict else None
        self.covariate_names_ = study.covariates.names
        self.covariate_levels_ = study.covariates.levels or None
        self.n_covariates_ = study.covariates.count
        self.converged_ = all(model.converged_ for model in self.estimators_.values())
        reader = self._reader(next(iter(study.arrays)))
        self.__dict__.update({name: getattr(reader, name) for name in _OF_FIRST_ARRAY})
        training = whole.training
        self._keep_readout(readout or training.working.readout)
        if isinstance(self, IntervalMixin):
            errors, weights = training.held_out_errors(whole.held_out.held_out, whole.held_out.counts)
            self._keep_errors(errors if readout is None else None, weights, training.inputs.groups)

    def _variants(self) -> dict[str, Any]:
        reduced = {name: copy(self) for name in self.variants_}
        for name, model in reduced.items():
            model.mixture_ = self.variants_[name]
            model.variants_ = {}
        return reduced

    def _reader(self, array: str) -> SupervisedModel:
        """The part that matches an array's new samples to the fit, and fills their gaps."""
        return self.estimators_.get(part_key(array, LINEAR)) or self.readers_[array]

    def _aligned(self, X: Data) -> Data:
        if self.arrays_ is None:
            if is_dict(X):
                raise ValueError("This model was fitted to one array, and X is a dict.")
            return self._reader(SINGLE)._aligned(X)
        if not is_dict(X) or not set(X) <= set(self.arrays_):
            raise ValueError(f"X must be a dict with some of the arrays {listing(self.arrays_)}.")
        return {name: self._reader(name)._aligned(array) for name, array in X.items()}

    def _seen(self, array: str, study: Study) -> tuple[Source, Tensor]:
        """A study of one array as the parts of that array get it: the samples, and their covariates."""
        samples, covariates = self._reader(array)._new_samples(study)
        given = partial(study.arrays[SINGLE].on, samples.device)
        groups = groups_to_centre(study) if self.recenter else None
        return Source(within(samples, self.limits_[array]), lambda: samples, given, groups), covariates

    def _sum_of_parts(self, array: str, study: Study) -> Tensor:
        source, covariates = self._seen(array, study)
        etas = []
        for key, multiplier in self.mixture_.multipliers.items():
            if key != BASE and key.rpartition("/")[0] == array:
                features = source.features(self.views_.get(key))
                etas.append(multiplier * self.estimators_[key].module_(features, covariates))
        return torch.stack(etas).sum(0)

    def _eta(self, study: Study) -> Tensor:
        mixture = self.mixture_
        eta = self._sum_of_arrays(study) if study.is_dict else self._sum_of_parts(SINGLE, study)
        eta = eta + send_like(mixture.levels, eta)
        if mixture.fixed is None:
            return eta
        return mixture.gain * eta + send_like(
            mixture.fixed[0] + study.covariates.values @ mixture.fixed[1:], eta
        )

    def _sum_of_arrays(self, study: Study) -> Tensor:
        if absent := [name for name in self.arrays_ or () if name not in study.arrays]:
            message = f"X has no {listing(absent)}, so every subject is taken to lack it."
            warnings.warn(message, stacklevel=caller_level())
        base = self.readers_[BASE]
        base._check_covariate_count(study)
        intercept = base.module_.intercept
        covariates = send(study.covariates.values, intercept.device, intercept.dtype)
        null = base.module_(covariates.new_zeros(study.n, 1), covariates)
        eta = null * self.mixture_.multipliers[BASE]
        study = study.held(intercept.device)
        for name, (weight, levels) in self.mixture_.arrays.items():
            rows = present_rows(study.arrays[name].on()) if name in study.arrays else np.zeros(0, int)
            if len(rows):
                index = send(rows, eta.device)
                parts = self._sum_of_parts(name, study.with_array(study.arrays[name]).take(rows))
                eta[index] += parts + send_like(levels, null) - weight * null[index]
        return eta


@documented()
@dataclass(eq=False, repr=False)
class TensorEnsembleRegressor(GroupedRegressor, BaseEnsemble):
    """`AutoTensorRegressor`, blended with models of views of X by their errors on held-out training samples.

    It finds signal that is not linear in the entries, such as band power or the shape of a movement. Where
    the linear model is enough, the result is that model. A sample far outside the training range is clipped
    to it. X is an array, or a dict of arrays by name. There is no `coef_`: each of `estimators_` has its own.

    y may hold several outcomes, or be a table of `event` and `time`, as for `AutoTensorRegressor`.

    **A model that uses "radial", "ranks" or "pooled" holds up to 1,500 training samples**, also when stored.

    Parameters
    ----------
    views : "auto" or list of str
        From "linear", "strongest" (the entries that go most with y), "covariance", "bands" (a covariance for
        each band), "power", "filters", "radial", "ranks", "tangent" (for connectomes), "pooled" (for
        pictures) and "gaps". "auto" takes all that apply to the samples and fit the memory budget, but not
        "gaps", as which entries are missing can give the outcome away. `["auto", "gaps"]` adds that.
    time_mode : "auto", str, int, or a dict of those by array
        The mode that is time or wavelength: its name, or its place among a sample's modes, from 0.
    cv : int or splitter
        The folds of the linear model's sparse part.
    missing, device, random_state, verbose
    recenter : bool
        Centre each of `groups` on its own samples, without their y, which removes the offsets and gains of
        subjects or runs. New samples then need `groups` too, and should come in whole groups with about
        the training groups' mix of outcomes.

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
    time_mode_, time_mode_reasons_ : int or None, and dict
        The place of the mode that was taken for time, by array if X was a dict; and what decided each.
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
    recenter: bool = False

    @property
    def _outcomes(self) -> tuple[str, ...]:
        return QUANTITIES


@documented(TensorEnsembleRegressor)
@dataclass(eq=False, repr=False)
class TensorEnsembleClassifier(GroupedClassifier, BaseEnsemble):
    """`TensorEnsembleRegressor` for class labels: it blends log odds, and calibrates the blend.

    Parameters
    ----------
    views, time_mode, cv, class_weight, missing, device, random_state, verbose, ordinal, recenter

    Attributes
    ----------
    blend_, estimators_, views_, skipped_, time_mode_, arrays_, classes_, thresholds_, converged_
    covariate_names_

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorEnsembleClassifier
    >>> X, y = np.random.default_rng(0).normal(size=(120, 3, 64)), np.arange(120) % 2
    >>> X[y == 1, 0] *= 2
    >>> TensorEnsembleClassifier().fit(X[:80], y[:80]).score(X[80:], y[80:])
    1.0
    """

    views: Any = "auto"
    _: KW_ONLY
    time_mode: Any = "auto"
    cv: Any = 5
    class_weight: Any = None
    device: Any = None
    random_state: Any = None
    verbose: bool | int = False
    missing: str = "impute"
    ordinal: bool = False
    recenter: bool = False

"""What every estimator of an outcome shares: reading a study, and the way from η to its predictions."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tensorreg.estimator.arguments import check_flags
from tensorreg.estimator.base import TensorEstimator, without_autocast
from tensorreg.estimator.checks.scoring import check_scored_with
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.outcomes.choose import OTHER, READOUT_ATTRIBUTES, Expectation, readout_of
from tensorreg.outcomes.fitting.readout import LogOdds, Readout
from tensorreg.outcomes.survival import Baseline
from tensorreg.study.covariates import Coding
from tensorreg.study.levels import Levels
from tensorreg.study.matching import Data, leading_array
from tensorreg.study.study import Study


def is_count(cv: object) -> bool:
    """Whether folds are left to us to draw. A user's splitter numbers the rows as they were given."""
    return cv is None or isinstance(cv, Integral)


class Learner(TensorEstimator):
    """A public `fit` reads a study and calls `_fit_study`, which an outer loop calls for each fold."""

    # A model cannot do without its covariates, so scikit-learn routes them without being asked.
    __metadata_request__fit: ClassVar = {"covariates": True}
    __metadata_request__predict: ClassVar = {"covariates": True}
    __metadata_request__score: ClassVar = {"covariates": True}

    _shards = True

    missing: str
    device: Any
    random_state: Any
    verbose: bool | int

    # Models of earlier releases lack these.
    covariate_names_: np.ndarray | None = None
    covariate_levels_: Levels | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "impute"
        tags.target_tags.multi_output = "several" in self._outcomes
        return tags

    @property
    def _outcomes(self) -> tuple[str, ...]:
        """The kinds of outcome that it takes. A y of one column is read as the first."""
        return ("numbers",)

    @property
    def _kind(self) -> str:
        """The kind of outcome that it was fitted to, or else the one that it expects."""
        return readout_of(self).kind if self.__sklearn_is_fitted__() else self._outcomes[0]

    def _expectation(self) -> Expectation:
        """How a fit reads y."""
        return Expectation(
            type(self).__name__,
            self._outcomes,
            getattr(self, "family", "gaussian"),
            getattr(self, "link", "auto"),
            getattr(self, "class_weight", None),
            bool(getattr(self, "fit_intercept", True)),
        )

    def _fitted_expectation(self) -> Expectation:
        """How this fitted model reads the y of any samples: as the kind that it was fitted to."""
        readout = readout_of(self)
        name = f"This fitted {type(self).__name__}"
        kinds = (readout.kind, OTHER) if readout.kind == "numbers" else (readout.kind,)
        return replace(self._expectation(), model=name, kinds=kinds, fitted=readout)

    def _fit_given(
        self,
        X: Data,
        y: Data,
        covariates: Data,
        sample_weight: Data,
        groups: Data = None,
        offset: Data = None,
    ) -> Self:
        check_scored_with(covariates, offset)
        study = Study.read(X, y, covariates, sample_weight, groups, offset, expects=self._expectation())
        return self._fit_study(study)

    @without_autocast
    def _fit_study(self, study: Study) -> Self:
        self._learn(self._as_learnt(study))
        return self

    def _as_learnt(self, study: Study) -> Study:
        """The study with the order in which this model takes its samples."""
        return study if is_count(getattr(self, "cv", None)) else study.in_given_order()

    def _learn(self, study: Study) -> None:
        raise NotImplementedError

    def _keep_readout(self, readout: Readout) -> None:
        """Set the attributes that say what η means, and drop those of an earlier fit to another kind."""
        for name in READOUT_ATTRIBUTES:
            self.__dict__.pop(name, None)
        self.__dict__.update(readout.attributes())

    def _aligned(self, X: Data) -> Data:
        """X with its modes, and the entries along them, in the order of the fit."""
        raise NotImplementedError

    def _read_new_study(
        self,
        X: Data,
        y: Data = None,
        covariates: Data = None,
        sample_weight: Data = None,
        groups: Data = None,
        offset: Data = None,
        expects: Expectation | None = None,
    ) -> Study:
        """Samples for this fitted model, with their modes and covariates as in the fit."""
        check_is_fitted(self)
        coding = Coding(self.covariate_names_, self.covariate_levels_)
        expects = expects or self._fitted_expectation()
        return Study.read(
            self._aligned(X), y, covariates, sample_weight, groups, offset, expects=expects, coding=coding
        )

    def _eta(self, study: Study) -> Tensor:
        """(n,), or (n, outputs) for a model with several."""
        raise NotImplementedError

    @without_autocast
    def _linear_predictor(self, X: Data, covariates: Data, offset: Data = None) -> Tensor:
        study = self._read_new_study(X, covariates=covariates, offset=offset)
        if not study.is_in_given_order:
            warnings.warn(
                "The arrays of X list different samples, or list them in different orders, so the "
                f"predictions are in the order of the sorted ids, from {str(np.asarray(study.ids)[0])!r} on.",
                stacklevel=caller_level(),
            )
        with torch.no_grad():
            return self._eta(study)

    def _predictions(self, eta: Tensor, X: Data) -> Any:
        """What η stands for, as the same kind of array as X. Text labels are NumPy whatever X is."""
        predicted = readout_of(self).predict(eta)
        X = leading_array(X)
        if isinstance(predicted, Tensor):
            return like_input(predicted, X)
        if isinstance(X, Tensor) and predicted.dtype.kind in "biuf":
            return like_input(torch.as_tensor(predicted, device=X.device), X)
        return predicted

    def _predict_study(self, study: Study) -> np.ndarray:
        """By the public `predict`, which a subclass may have changed."""
        covariates = study.covariates.values if study.covariates.count else None
        offset = {} if study.offset is None else {"offset": study.offset}
        return to_numpy(self.predict(study.X, covariates=covariates, **offset))

    def _headline(self, study: Study) -> float:
        """R² for one number, and for any other kind the score that `evaluate` leads with."""
        outcome = study.outcome
        predicted = self._predict_study(study)
        if outcome.kind == "numbers":
            return float(r2_score(outcome.values, predicted, sample_weight=study.weights))
        outputs = predicted.astype(np.float64).reshape(1, study.n, -1)
        one_fold = np.zeros(study.n, int)
        return float(outcome.statistic(outcome.values[None], study.weights[None], outputs, one_fold)[0])


class Regressor(RegressorMixin, Learner):
    outcome_shape_: tuple[int, ...] = ()
    outcome_names_: np.ndarray | None = None

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The predicted response, (n,).

        For several outcomes it is (n, q₁, …), and for a time to an event it is the log relative hazard.
        """
        return self._predictions(self._linear_predictor(X, covariates), X)

    def score(self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None) -> float:
        """R² of the predictions.

        For several outcomes it is their mean R², and for a time to an event it is Harrell's concordance.
        """
        return self._headline(self._read_new_study(X, y, covariates, sample_weight))


class HazardMixin(Learner):
    __metadata_request__predict_survival: ClassVar = {"covariates": True}

    @available_if(lambda model: model._kind == "survival")
    def predict_survival(self, X: Any, times: Any, covariates: Any = None) -> Any:
        """The chance that each sample has had no event by each of `times`, (n, len(times)).

        A model has this method once it is fitted to a time to an event. After the last event of the training
        samples the curve stays level. Timedeltas count in days, here and in the fit.
        """
        eta = self._linear_predictor(X, covariates)
        baseline = readout_of(self)
        assert isinstance(baseline, Baseline)
        return like_input(baseline.survival(eta, times), leading_array(X))


class Classifier(ClassifierMixin, Learner):
    __metadata_request__decision_function: ClassVar = {"covariates": True}

    classes_: np.ndarray

    @property
    def _outcomes(self) -> tuple[str, ...]:
        return ("classes",)

    def decision_function(self, X: Any, covariates: Any = None) -> Any:
        """η: (n,) and positive for `classes_[1]`, or (n, classes) beyond two. Grades have one score."""
        return like_input(self._linear_predictor(X, covariates), leading_array(X))

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The predicted labels. Text labels come back as NumPy whatever the input."""
        return self._predictions(self._linear_predictor(X, covariates), X)

    def score(self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None) -> float:
        """The share of correct predictions."""
        return self._accuracy(X, y, covariates, sample_weight)

    def _accuracy(
        self, X: Data, y: Data, covariates: Data, sample_weight: Data, offset: Data = None
    ) -> float:
        check_is_fitted(self)
        # A label that the fit never saw is merely predicted wrongly, also among grades.
        labels = Expectation(type(self).__name__, ("classes",), fitted=LogOdds(np.sort(self.classes_)))
        study = self._read_new_study(X, y, covariates, sample_weight, offset=offset, expects=labels)
        return float(accuracy_score(study.outcome.y, self._predict_study(study), sample_weight=study.weights))


class CalibratedClassifier(Classifier):
    """A classifier whose η is calibrated on held-out samples, and which can take its classes as grades."""

    __metadata_request__predict_proba: ClassVar = {"covariates": True}
    __metadata_request__predict_log_proba: ClassVar = {"covariates": True}

    class_weight: Any
    ordinal: bool = False
    thresholds_: np.ndarray | None = None

    @property
    def _outcomes(self) -> tuple[str, ...]:
        return ("ordered",) if self.ordinal is True or self.ordinal is np.True_ else ("classes",)

    def _expectation(self) -> Expectation:
        check_flags(self, "ordinal")
        return super()._expectation()

    def _log_proba(self, X: Data, covariates: Data) -> Tensor:
        eta = self._linear_predictor(X, covariates)
        readout = readout_of(self)
        assert isinstance(readout, LogOdds)
        return readout.log_shares(eta)

    def predict_proba(self, X: Any, covariates: Any = None) -> Any:
        """The probability of each of `classes_`, (n, classes), calibrated on held-out training samples."""
        return like_input(self._log_proba(X, covariates).exp(), leading_array(X))

    def predict_log_proba(self, X: Any, covariates: Any = None) -> Any:
        """The logarithm of `predict_proba`."""
        return like_input(self._log_proba(X, covariates), leading_array(X))

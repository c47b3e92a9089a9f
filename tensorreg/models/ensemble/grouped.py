"""The ensemble's methods that predict, which also take the groups that `recenter=True` needs."""

from copy import copy
from typing import Any, ClassVar, Self

from sklearn.utils.metaestimators import available_if

from tensorreg.estimator.intervals import IntervalMixin
from tensorreg.estimator.learner import CalibratedClassifier, HazardMixin, Learner, Regressor
from tensorreg.outcomes.choose import Expectation
from tensorreg.study.matching import Data
from tensorreg.study.study import Study

_ROUTED = {"covariates": True, "groups": True}


class Grouped(Learner):
    """The shared methods know nothing of groups, so they run on a shallow copy that holds them."""

    __metadata_request__predict: ClassVar = _ROUTED
    __metadata_request__score: ClassVar = _ROUTED

    recenter: bool
    _new_groups: Data = None

    def _given(self, groups: Data) -> Self:
        if groups is None or not self.recenter:
            return self
        model = copy(self)
        model._new_groups = groups
        return model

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
        groups = self._new_groups if groups is None else groups
        return super()._read_new_study(X, y, covariates, sample_weight, groups, offset, expects)

    def _predict_study(self, study: Study) -> Any:
        """The study has paired the groups with its rows, which may be in another order than those given."""
        return Learner._predict_study(self._given(study.groups), study)


class GroupedRegressor(IntervalMixin, HazardMixin, Regressor, Grouped):
    __metadata_request__predict_interval: ClassVar = _ROUTED
    __metadata_request__predict_survival: ClassVar = _ROUTED

    def predict(self, X: Any, covariates: Any = None, groups: Any = None) -> Any:
        """The predicted response, (n,). Only `recenter=True` uses `groups`, here and in the other methods.

        For several outcomes it is (n, q₁, …), and for a time to an event it is the log relative hazard.
        """
        return Regressor.predict(self._given(groups), X, covariates)

    def score(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> float:
        """R² of the predictions; for several outcomes their mean R², and for survival the concordance."""
        return Regressor.score(self._given(groups), X, y, covariates, sample_weight)

    def predict_interval(
        self, X: Any, covariates: Any = None, confidence: float = 0.9, groups: Any = None
    ) -> tuple[Any, Any]:
        """Lower and upper bounds between which each new outcome lies with this confidence.

        They are the prediction plus or minus a quantile of the errors on held-out training samples.
        """
        return IntervalMixin.predict_interval(self._given(groups), X, covariates, confidence)

    @available_if(lambda model: model._kind == "survival")
    def predict_survival(self, X: Any, times: Any, covariates: Any = None, groups: Any = None) -> Any:
        """The chance that each sample has had no event by each of `times`, (n, len(times))."""
        return HazardMixin.predict_survival(self._given(groups), X, times, covariates)


class GroupedClassifier(CalibratedClassifier, Grouped):
    __metadata_request__decision_function: ClassVar = _ROUTED
    __metadata_request__predict_proba: ClassVar = _ROUTED
    __metadata_request__predict_log_proba: ClassVar = _ROUTED

    def predict(self, X: Any, covariates: Any = None, groups: Any = None) -> Any:
        """The predicted labels. Only `recenter=True` uses `groups`, here and in the other methods."""
        return CalibratedClassifier.predict(self._given(groups), X, covariates)

    def decision_function(self, X: Any, covariates: Any = None, groups: Any = None) -> Any:
        """η: (n,) and positive for `classes_[1]`, or (n, classes) beyond two. Grades have one score."""
        return CalibratedClassifier.decision_function(self._given(groups), X, covariates)

    def predict_proba(self, X: Any, covariates: Any = None, groups: Any = None) -> Any:
        """The probability of each of `classes_`, (n, classes), calibrated on held-out training samples."""
        return CalibratedClassifier.predict_proba(self._given(groups), X, covariates)

    def predict_log_proba(self, X: Any, covariates: Any = None, groups: Any = None) -> Any:
        """The logarithm of `predict_proba`."""
        return CalibratedClassifier.predict_log_proba(self._given(groups), X, covariates)

    def score(
        self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> float:
        """The share of correct predictions."""
        return CalibratedClassifier.score(self._given(groups), X, y, covariates, sample_weight)

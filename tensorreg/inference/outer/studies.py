"""A study as any estimator sees it: reading one for it, fitting a clone to it, and applying that."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier, is_regressor
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.utils.validation import has_fit_parameter

from tensorreg.estimator.base import final_step
from tensorreg.estimator.learner import Learner, is_count
from tensorreg.inference.any_estimator import (
    Estimator,
    HeldOutModel,
    check_takes,
    fit_clone,
    recenters,
    takes_no_dict,
)
from tensorreg.inference.routing import Metadata
from tensorreg.labels.names import listing
from tensorreg.outcomes.choose import QUANTITIES, Expectation
from tensorreg.outcomes.classes import Classes
from tensorreg.outcomes.fitting.readout import LogOdds
from tensorreg.study.ahead import training_on
from tensorreg.study.matching import Data
from tensorreg.study.study import SINGLE, Study

_PUBLIC_METHODS = ("fit", "predict", "predict_proba", "decision_function")


def read_study(
    estimator: Estimator, X: Data, y: Data, positive: object = None, fitted: bool = False, **columns: Data
) -> Study:
    """`columns` are the further arguments of `Study.read`. A `fitted` model brings its classes."""
    expects = replace(_expectation(estimator, y, fitted), positive=positive)
    if fitted and isinstance(estimator, Learner):
        X = estimator._aligned(X)
    study = Study.read(X, y, **columns, expects=expects, numeric_text="levels")
    if takes_no_dict(estimator):
        study.single_array(type(estimator).__name__)
    outcome = study.outcome
    if isinstance(outcome, Classes) and isinstance(expects.fitted, LogOdds):
        if not set(outcome.y.tolist()) & set(expects.fitted.classes.tolist()):
            raise ValueError(f"y has none of the model's classes, {listing(expects.fitted.classes)}.")
    else:
        outcome = outcome.for_training()
    if outcome.kind == "numbers":
        outcome = outcome.with_quantities(outcome.values)
    study = study.with_outcome(outcome)
    inner_folds = (value for name, value in _arguments(estimator).items() if name.rpartition("__")[2] == "cv")
    return study if all(map(is_count, inner_folds)) else study.in_given_order()


def _arguments(estimator: Estimator) -> dict[str, object]:
    return estimator.get_params() if hasattr(estimator, "get_params") else {}


def _expectation(estimator: Estimator, y: Data, fitted: bool) -> Expectation:
    model = final_step(estimator)
    name = type(estimator).__name__
    if isinstance(model, Learner):
        return model._fitted_expectation() if fitted else model._expectation()
    if isinstance(estimator, BaseEstimator) or hasattr(estimator, "__sklearn_tags__"):
        if is_classifier(estimator):
            known = LogOdds(np.asarray(estimator.classes_)) if fitted else None
            return Expectation(
                name, ("classes",), class_weight=getattr(model, "class_weight", None), fitted=known
            )
        expects = Expectation(name, QUANTITIES)
        # Other libraries' models of a time to an event are neither regressors nor classifiers.
        if is_regressor(estimator) or expects.kind_of(y) == "survival":
            return expects
    raise TypeError(f"This needs a regressor or a classifier; got {name}.")


def takes_studies(estimator: Estimator) -> bool:
    """Whether it is one of ours with its own public methods, so that a fold need not be read again for it."""
    methods = (getattr(type(estimator), name, None) for name in _PUBLIC_METHODS)
    modules = (str(getattr(method, "__module__", "")) for method in methods if method is not None)
    return isinstance(estimator, Learner) and all(module.startswith("tensorreg.") for module in modules)


def held_for(estimator: Estimator, study: Study) -> Study:
    """With X on the estimator's device, once for all the folds, if the estimator can take it from there."""
    if not takes_studies(estimator):
        return study
    study = study.held(estimator.device)
    lacks_gaps = not study.is_dict and study.arrays[SINGLE].on().first_nonfinite() is None
    return replace(study, lacks_gaps=lacks_gaps)


def metadata_of(study: Study, coded: np.ndarray | None = None) -> Metadata:
    """What comes with the study's X. A fold passes its `coded` covariates; a whole fit keeps names."""
    columns: dict[str, Data] = {
        "sample_weight": study.weights if study.weighted else None,
        "groups": study.groups,
        "offset": study.offset,
    }
    columns = {name: column for name, column in columns.items() if column is not None}
    if not study.covariates.count and study.covariates.given is None:
        return Metadata(columns, columns)
    as_given = study.covariates.as_given(None if study.covariates.names is None else study.index)
    for_steps = columns | {"covariates": as_given}
    if coded is None:
        return Metadata(for_steps, for_steps)
    return Metadata(columns | {"covariates": coded} if coded.size else columns, for_steps)


def fit_all(estimator: Estimator, study: Study) -> Estimator:
    """A clone fitted to the whole study."""
    if takes_studies(estimator):
        return _fit_directly(estimator, study)
    return fit_clone(estimator, study.X, study.outcome.as_y(study.index), metadata_of(study))


def fit_rows(estimator: Estimator, study: Study, train: np.ndarray) -> Estimator:
    """A clone fitted to the `train` rows."""
    fold = study.take(train)
    y = fold.outcome.y
    if y.ndim == 1 and y.dtype.names is None and (y == y[0]).all():  # most estimators refuse such a y
        constant = DummyClassifier() if is_classifier(estimator) else DummyRegressor()
        return _Constant(constant.fit(np.zeros(len(y)), y))
    if takes_studies(estimator):
        with training_on(train):
            return _fit_directly(estimator, fold)
    return fit_clone(estimator, fold.X, fold.outcome.as_y(), metadata_of(fold, fold.covariates.values))


def _fit_directly(estimator: Learner, study: Study) -> Learner:
    if study.offset is not None:
        check_takes(estimator, "offset")
    return clone(estimator)._fit_study(
        study if has_fit_parameter(estimator, "groups") else replace(study, groups=None)
    )


def applied(model: Estimator, study: Study, train: np.ndarray, rows: np.ndarray) -> tuple[HeldOutModel, Any]:
    """A model of `train` that knows what comes with these `rows`, and their X."""
    if isinstance(model, _Constant):
        return HeldOutModel(model.model), rows
    part = study.take(rows)
    coded = study.covariates.seen_from(train)[rows]
    if not takes_studies(model):
        metadata = metadata_of(part, coded)
        return HeldOutModel(model, metadata.for_model, metadata.for_steps), part.X
    given = {"covariates": coded if coded.size else None, "offset": part.offset}
    given["groups"] = part.groups if recenters(model) else None
    return HeldOutModel(model, {name: each for name, each in given.items() if each is not None}), part.held_X


@dataclass
class _Constant:
    model: DummyClassifier | DummyRegressor

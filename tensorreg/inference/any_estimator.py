"""Fitting any estimator to some rows of a study: ours, scikit-learn's, and pipelines and searches of both."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import wraps
from inspect import signature
from math import prod
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from tensorreg.estimator.base import TensorEstimator, covariate_count, final_step
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.inference.routing import (
    Columns,
    Metadata,
    declines,
    fit_steps,
    steps_use_covariates,
    through_steps,
)
from tensorreg.labels.columns import match_columns, read_column_names
from tensorreg.labels.labels import bare
from tensorreg.labels.outputs import to_numpy
from tensorreg.study.levels import Levels, code_levels
from tensorreg.study.matching import Data

# Anything that follows scikit-learn's conventions, which no class or protocol describes.
Estimator = Any

_PREDICTORS = ("covariates", "offset")
_METHODS = ("predict", "predict_proba", "predict_log_proba", "decision_function", "predict_survival", "score")
_SEARCHES = GridSearchCV | RandomizedSearchCV


def is_ours(estimator: Estimator) -> bool:
    """Whether it ends in one of this library's models."""
    return isinstance(final_step(estimator), TensorEstimator)


def recenters(estimator: Estimator) -> bool:
    """Whether it centres each group on its own samples, and so needs the groups to predict."""
    return is_ours(estimator) and bool(getattr(final_step(estimator), "recenter", False))


def has_linear_covariates(estimator: Estimator) -> bool:
    """Whether the covariates can act only as straight lines, as they do in our models."""
    return is_ours(estimator) and not steps_use_covariates(estimator)


def takes_no_dict(estimator: Estimator) -> bool:
    """Whether it is known to need one array. Another library's estimator may take anything."""
    if isinstance(estimator, _SEARCHES):
        return takes_no_dict(estimator.estimator)
    if isinstance(estimator, Pipeline):
        return takes_no_dict(estimator.steps[0][1])
    is_sklearns = type(estimator).__module__.startswith("sklearn.")
    return isinstance(estimator, SupervisedModel) or (
        is_sklearns and not isinstance(estimator, FunctionTransformer)
    )


def check_takes(model: Estimator, name: str) -> None:
    """Refuse a column for which the model's `fit` has no parameter."""
    if not has_fit_parameter(model, name):
        hint = " TensorGLMCV and TensorLogisticRegressionCV do (model=glm, model=logistic)."
        raise ValueError(f"{type(model).__name__} takes no {name}.{hint if name == 'offset' else ''}")


def seeded(estimator: Estimator, seed: int) -> Estimator:
    """A clone in which every `random_state` that was left open is `seed`."""
    options = estimator.get_params().items()
    open_seeds = {key: seed for key, value in options if key.endswith("random_state") and value is None}
    return clone(estimator).set_params(**open_seeds)


@dataclass
class Wrapped:
    """Has the attributes of `model`, and prepares the arguments of its methods that predict."""

    model: Estimator

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.model)

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def _call(self, name: str, X: Any, *others: Any, **options: Any) -> Any:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "model":  # copying and unpickling ask before there is a model
            raise AttributeError(name)
        found = getattr(self.model, name)
        if name not in _METHODS:
            return found
        return wraps(found)(lambda X, *others, **options: self._call(name, X, *others, **options))


@dataclass
class Flattened(Wrapped):
    """A model of tables, fitted to flattened samples and after them the standardised covariates."""

    known: np.ndarray | None = None  # the mean and spread of the training covariates
    names: np.ndarray | None = None
    levels: Levels = field(default_factory=dict)

    def table(self, X: Any, covariates: Any) -> Any:
        if self.known is None:
            return X if len(np.shape(X)) == 2 else to_numpy(X).reshape(np.shape(X)[0], -1)
        if covariates is None:
            raise ValueError("This model was fitted with covariates, and needs them to predict.")
        covariates = match_columns(code_levels(covariates, self.levels)[0], self.names, "covariates")
        columns = (to_numpy(covariates).reshape(np.shape(X)[0], -1) - self.known[0]) / self.known[1]
        return np.hstack([to_numpy(X).reshape(len(columns), -1), columns])

    def _call(self, name: str, X: Any, *others: Any, covariates: Any = None, **options: Any) -> Any:
        return getattr(self.model, name)(self.table(X, covariates), *others, **options)


@dataclass
class HeldOutModel(Wrapped):
    """A fit that knows the covariates of its held-out samples, so that a scorer need only pass X."""

    given: Columns = field(default_factory=dict)
    for_steps: Columns | None = None  # what the steps of a pipeline get, if that differs

    def _call(self, name: str, X: Any, *others: Any, **options: Any) -> Any:
        model = self.model
        if self.given:
            model, X = last_step(model, X, self.given, self.for_steps)
        given = {key: self.given[key] for key in _PREDICTORS if key in self.given}
        if "groups" in self.given and recenters(model):
            given["groups"] = self.given["groups"]
        if "covariates" in given and not _predicts_from_covariates(model):
            del given["covariates"]
        elif "covariates" in given and not is_ours(model) and not isinstance(model, Flattened):
            given["covariates"] = code_levels(given["covariates"])[0]
        with config_context(enable_metadata_routing=bool(given) or None):
            result = getattr(model, name)(X, *others, **options, **given)
        return result if name == "score" else to_numpy(result)


def last_step(
    model: Estimator, X: Data, given: Columns, for_steps: Columns | None = None
) -> tuple[Estimator, Data]:
    """The estimator that a fitted pipeline or search ends in, and X as it reaches that."""
    columns = given if for_steps is None else for_steps
    while isinstance(model, Pipeline | _SEARCHES):
        if isinstance(model, Pipeline):
            X = through_steps(model, X, columns)
            model = model[-1]
        else:
            columns = given  # a search has routed these to its steps itself
            model = model.best_estimator_
    return model, X


def _predicts_from_covariates(model: Estimator) -> bool:
    if isinstance(model, Flattened):
        return model.known is not None
    if is_ours(model):
        return bool(covariate_count(final_step(model)))
    return "covariates" in signature(model.predict).parameters and not declines(model, "covariates")


def fit_clone(estimator: Estimator, X: Data, y: Data, metadata: Metadata) -> Estimator:
    """A clone fitted to X, y and what comes with them. One that takes no covariates gets them as features."""
    if isinstance(estimator, Pipeline):
        return _fit_pipeline(estimator, X, y, metadata)
    model = clone(estimator)
    options = dict(metadata.for_model)
    is_search = isinstance(model, _SEARCHES)
    routed = get_routing_for_object(model).consumes("fit", list(options)) if is_search else set()
    if "groups" not in routed and (is_search or not has_fit_parameter(model, "groups")):
        options.pop("groups", None)  # it has no folds of its own to keep them in
    if is_ours(model) and declines(model, "covariates"):
        options.pop("covariates", None)
    if "covariates" in options and not is_ours(model) and has_fit_parameter(model, "covariates"):
        options["covariates"] = code_levels(options["covariates"])[0]
    if is_search and options and (is_ours(model) or "covariates" in routed):
        with config_context(enable_metadata_routing=True):
            return model.fit(X, y, **options)
    appends = not is_ours(model) and not has_fit_parameter(model, "covariates")
    for name in options:
        if not (name == "covariates" and appends) and not (is_search and name != "offset"):
            check_takes(model, name)
    if isinstance(model, TensorEstimator):
        return model.fit(X=X, y=y, **options)
    if not appends or ("covariates" not in options and (len(np.shape(X)) == 2 or not _takes_tables(model))):
        return model.fit(X, y, **options)
    return _fit_flattened(model, X, y, options)


def _fit_pipeline(pipeline: Pipeline, X: Data, y: Data, metadata: Metadata) -> Pipeline:
    if _takes_tables(pipeline) and len(np.shape(X)) > 2:
        flatten = FunctionTransformer(Flattened(None).table, kw_args={"covariates": None})
        pipeline = Pipeline([(f"flatten_for_{pipeline.steps[0][0]}", flatten), *pipeline.steps])
    if not metadata.for_model:
        return clone(pipeline).fit(X, y)
    steps, X = fit_steps(pipeline, X, y, metadata.for_steps)
    name, last = pipeline.steps[-1]
    return Pipeline([*steps, (name, fit_clone(last, X, y, metadata))])


def _fit_flattened(model: Estimator, X: Data, y: Data, options: Columns) -> Flattened:
    flat = Flattened(model)
    covariates = options.pop("covariates", None)
    if covariates is not None:
        coded, flat.levels = code_levels(covariates)
        flat.names = read_column_names(coded)
        table = to_numpy(coded)
        flat.known = np.stack([table.mean(0), np.where(np.ptp(table, axis=0) > 0, table.std(0), 1)])
    model.fit(flat.table(X, covariates), y, **options)
    return flat


def as_fitted(model: Estimator, X: Data, columns: Columns) -> HeldOutModel:
    """A model that was fitted elsewhere, with the `columns` that it may predict from."""
    shape = () if isinstance(X, Mapping) else np.shape(bare(X))
    is_flat = len(shape) > 2 and getattr(model, "n_features_in_", 0) == prod(shape[1:])
    if is_flat and not is_ours(model) and not isinstance(final_step(model), Flattened):
        model = Flattened(model)
    return HeldOutModel(model, columns)


def _takes_tables(model: Estimator) -> bool:
    """Whether its first step needs flat samples."""
    if isinstance(model, _SEARCHES):
        return _takes_tables(model.estimator)
    if isinstance(model, Pipeline):
        first = model.steps[0][1]
        known = type(first).__module__.startswith("sklearn.") and not isinstance(first, FunctionTransformer)
        return known and not is_ours(model) and _takes_tables(first)
    return not get_tags(model).input_tags.three_d_array

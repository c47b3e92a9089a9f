"""Fitting any estimator to some rows of a study: ours, scikit-learn's, and pipelines and searches of both."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import wraps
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
from tensorreg.labels.labels import bare
from tensorreg.labels.outputs import to_numpy
from tensorreg.study.levels import Levels, code_levels
from tensorreg.study.matching import match_columns, read_column_names

Columns = dict[str, Any]  # those of covariates, offset, groups and sample_weight that were given

_PREDICTORS = ("covariates", "offset")
_METHODS = ("predict", "predict_proba", "predict_log_proba", "decision_function", "predict_survival", "score")
_SEARCHES = GridSearchCV | RandomizedSearchCV


def is_ours(estimator: Any) -> bool:
    """Whether it ends in one of this library's models, whose covariates act linearly."""
    return isinstance(final_step(estimator), TensorEstimator)


def seeded(estimator: Any, seed: int) -> Any:
    """A clone in which every `random_state` that was left open is `seed`."""
    options = estimator.get_params().items()
    open_seeds = {key: seed for key, value in options if key.endswith("random_state") and value is None}
    return clone(estimator).set_params(**open_seeds)


@dataclass
class Wrapped:
    """Has the attributes of `model`, and prepares the arguments of its methods that predict."""

    model: Any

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

    def _call(self, name: str, X: Any, *others: Any, **options: Any) -> Any:
        model, given = self.model, {key: self.given[key] for key in _PREDICTORS if key in self.given}
        while given and not isinstance(model, Flattened) and isinstance(model, Pipeline | _SEARCHES):
            if isinstance(model, Pipeline):
                X, model = model[:-1].transform(X) if len(model) > 1 else X, model[-1]
            else:
                model = model.best_estimator_
        with config_context(enable_metadata_routing=bool(given) or None):
            result = getattr(model, name)(X, *others, **options, **given)
        return result if name == "score" else to_numpy(result)


def fit_clone(estimator: Any, X: Any, y: np.ndarray, columns: Columns) -> Any:
    """A clone fitted to X, y and `columns`. One that takes no covariates gets them as further features."""
    if isinstance(estimator, Pipeline) and _takes_tables(estimator) and len(np.shape(X)) > 2:
        X = Flattened(None).table(X, None)
        head, *rest = estimator.steps
        flatten = FunctionTransformer(Flattened(None).table, kw_args={"covariates": None})
        estimator = Pipeline([(f"flatten_for_{head[0]}", flatten), head, *rest])
    if isinstance(estimator, Pipeline) and columns:
        head = clone(estimator[:-1]) if len(estimator) > 1 else None
        last = fit_clone(estimator[-1], X if head is None else head.fit_transform(X, y), y, columns)
        return Pipeline([*(() if head is None else head.steps), (estimator.steps[-1][0], last)])
    model, options, is_search = clone(estimator), dict(columns), isinstance(estimator, _SEARCHES)
    if "groups" in options and not (
        get_routing_for_object(model).consumes("fit", ["groups"])
        if is_search
        else has_fit_parameter(model, "groups")
    ):
        del options["groups"]  # it has no folds of its own to keep them in
    if "covariates" in options and not is_ours(model) and has_fit_parameter(model, "covariates"):
        options["covariates"] = code_levels(options["covariates"])[0]
    if is_search and is_ours(model) and options:
        with config_context(enable_metadata_routing=True):
            return model.fit(X, y, **options)
    appends = not is_ours(model) and not has_fit_parameter(model, "covariates")
    for name in options.keys() - ({"covariates"} if appends else set()):
        if not (has_fit_parameter(model, name) or (is_search and name != "offset")):
            hint = " TensorGLMCV and TensorLogisticRegressionCV do (model=glm, model=logistic)."
            raise ValueError(f"{type(model).__name__} takes no {name}.{hint * (name == 'offset')}")
    if isinstance(model, TensorEstimator):
        return model.fit(X=X, y=y, **options)
    if not appends or ("covariates" not in options and (len(np.shape(X)) == 2 or not _takes_tables(model))):
        return model.fit(X, y, **options)
    flat, covariates = Flattened(model), options.pop("covariates", None)
    if covariates is not None:
        coded, flat.levels = code_levels(covariates)
        table, flat.names = to_numpy(coded), read_column_names(coded)
        flat.known = np.stack([table.mean(0), np.where(np.ptp(table, axis=0) > 0, table.std(0), 1)])
    model.fit(flat.table(X, covariates), y, **options)
    return flat


def as_fitted(model: Any, X: Any, columns: Columns) -> HeldOutModel:
    """A model that was fitted elsewhere, with those of the `columns` that it predicts from."""
    last = final_step(model)
    if isinstance(last, Flattened):
        takes = last.known is not None
    else:
        takes = is_ours(model) and bool(covariate_count(last))
    shape = () if isinstance(X, Mapping) else np.shape(bare(X))
    if len(shape) > 2 and not is_ours(model) and getattr(model, "n_features_in_", 0) == prod(shape[1:]):
        model = model if isinstance(last, Flattened) else Flattened(model)
    return HeldOutModel(model, {key: own for key, own in columns.items() if takes or key != "covariates"})


def _takes_tables(model: Any) -> bool:
    """Whether its first step needs flat samples."""
    if isinstance(model, _SEARCHES):
        return _takes_tables(model.estimator)
    if isinstance(model, Pipeline):
        first = model.steps[0][1]
        known = type(first).__module__.startswith("sklearn.") and not isinstance(first, FunctionTransformer)
        return known and not is_ours(model) and _takes_tables(first)
    return not get_tags(model).input_tags.three_d_array

"""Giving the steps of a pipeline the covariates, weights and groups that they ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from tensorreg.study.matching import Data

Columns = dict[str, Data]  # those of covariates, offset, groups and sample_weight that were given


@dataclass(frozen=True)
class Metadata:
    """A model gets the covariates as its fold codes them, and a step gets them as the user gave them."""

    for_model: Columns
    for_steps: Columns


def requested(step: Any, method: str, columns: Mapping[str, Data]) -> Columns:
    """The arguments that `method` of a step asks for, by their names in its signature.

    A method that has a parameter for the covariates gets them unless it declines, as a model's does.
    """
    routing = get_routing_for_object(step)
    if not isinstance(routing, MetadataRequest):  # it has steps of its own, to which it routes
        return {name: columns[name] for name in routing.consumes(method, list(columns))}
    found = {}
    for parameter, request in getattr(routing, method).requests.items():
        is_wanted = request is True or (request is None and parameter == "covariates")
        name = parameter if is_wanted else request
        if isinstance(name, str) and name in columns:
            found[parameter] = columns[name]
    return found


def declines(model: Any, name: str) -> bool:
    """Whether `set_fit_request` was told to keep this column from the model."""
    routing = get_routing_for_object(model)
    return isinstance(routing, MetadataRequest) and routing.fit.requests.get(name) is False


def _transformers(pipeline: Pipeline) -> list[Any]:
    return [step for _, step in pipeline.steps[:-1] if step not in (None, "passthrough")]


def steps_use_covariates(estimator: Any) -> bool:
    """Whether a step before the model gets the covariates, and so can put any function of them into X."""
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
        return steps_use_covariates(estimator.estimator)
    if not isinstance(estimator, Pipeline):
        return False
    asked = (requested(step, "transform", {"covariates": None}) for step in _transformers(estimator))
    return any(asked) or steps_use_covariates(estimator[-1])


def fit_steps(pipeline: Pipeline, X: Data, y: Data, columns: Columns) -> tuple[list[tuple[str, Any]], Data]:
    """Fitted clones of all the steps but the last, and X as they leave it."""
    fitted = []
    for name, step in pipeline.steps[:-1]:
        if step not in (None, "passthrough"):
            step = clone(step)
            to_fit = requested(step, "fit", columns)
            if to_fit or requested(step, "transform", columns):
                with config_context(enable_metadata_routing=True):
                    X = _transform(step.fit(X, y, **to_fit), X, columns)
            else:
                X = (
                    step.fit_transform(X, y)
                    if hasattr(step, "fit_transform")
                    else step.fit(X, y).transform(X)
                )
        fitted.append((name, step))
    return fitted, X


def through_steps(pipeline: Pipeline, X: Data, columns: Columns) -> Data:
    """X as the last step of a fitted pipeline is given it."""
    for step in _transformers(pipeline):
        X = _transform(step, X, columns)
    return X


def _transform(step: Any, X: Data, columns: Columns) -> Data:
    arguments = requested(step, "transform", columns)
    with config_context(enable_metadata_routing=bool(arguments) or None):
        return step.transform(X, **arguments)

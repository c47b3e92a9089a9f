"""The `Target` that an estimator makes of y."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier

from tensorreg.estimator.base import final_step
from tensorreg.estimator.inputs import Inputs, encode_labels, match_classes, read_covariates
from tensorreg.estimator.names import as_text, listing
from tensorreg.estimator.outputs import to_numpy
from tensorreg.targets.base import Columns, Target
from tensorreg.targets.classes import Classes
from tensorreg.targets.counts import POWERS, Counts
from tensorreg.targets.numbers import Numbers


def target_for(estimator: Any, inputs: Inputs, positive: object = None, fitted: bool = False) -> Target:
    """With the link, family and class weights of the estimator. A `fitted` one brings its own classes."""
    model, weights = final_step(estimator), to_numpy(inputs.weights)
    options = model.get_params(deep=False) if hasattr(model, "_title") else {}
    link, offset = options.get("link", "auto"), inputs.offset
    if not is_classifier(estimator):
        if positive is not None:
            raise ValueError("positive names a class, and this model predicts numbers.")
        family = options.get("family", "gaussian")
        kind = Counts if family in POWERS else Numbers
        return kind(to_numpy(inputs.numeric_y()), weights, _read_offset(offset, inputs), family, link)
    classes = _with_fitted_classes(estimator.classes_, inputs.y) if fitted else encode_labels(inputs)[0]
    offset = None if offset is None else _read_offset(match_classes(offset, classes), inputs)
    balance = getattr(model, "class_weight", None)
    place = 1 if positive is None else _place_of(positive, classes)
    return Classes(inputs.y, weights, offset, place, balance, link, classes=classes)


def _read_offset(offset: Any, inputs: Inputs) -> np.ndarray | None:
    table = None if offset is None else to_numpy(read_covariates(offset, inputs.samples))
    return table[:, 0] if table is not None and table.shape[1] == 1 else table


def _with_fitted_classes(known: np.ndarray, y: np.ndarray) -> np.ndarray:
    if not set(y.tolist()) & set(known.tolist()):
        raise ValueError(f"y has none of the model's classes, {listing(known)}.")
    return known if np.isin(y, known).all() else np.union1d(known, y)


def _place_of(positive: object, classes: np.ndarray) -> int:
    names = [as_text(name).lower() for name in classes.tolist()]
    if len(classes) != 2 or as_text(positive).lower() not in names:
        raise ValueError(
            f"positive must be one of two classes; got {positive!r}, and y has {listing(classes)}."
        )
    exact = [as_text(name) == as_text(positive) for name in classes.tolist()]
    return exact.index(True) if any(exact) else names.index(as_text(positive).lower())


def predicted_columns(model: Any, X: Any) -> Columns:
    """What a fitted model predicts for samples whose outcomes are not known."""
    nothing = np.empty(0)
    target = (
        Classes(nothing, nothing, classes=model.classes_)
        if is_classifier(model)
        else Numbers(nothing, nothing)
    )
    return target.columns(model, X)

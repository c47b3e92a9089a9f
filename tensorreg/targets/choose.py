"""The `Target` that an estimator makes of y."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier

from tensorreg.estimator.base import final_step
from tensorreg.estimator.checks.grades import read_grades
from tensorreg.estimator.inputs import Inputs, encode_labels, match_classes, read_covariates
from tensorreg.labels.labels import is_pandas
from tensorreg.labels.names import as_text, listing
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.outcomes.components import is_several, outcome_labels, read_outcomes
from tensorreg.models.survival.outcome import is_survival, read_survival
from tensorreg.study.matching import match_columns
from tensorreg.targets.base import Columns, Target
from tensorreg.targets.classes import Classes
from tensorreg.targets.counts import POWERS, Counts
from tensorreg.targets.numbers import Numbers
from tensorreg.targets.ordered import Ordered
from tensorreg.targets.several import Several
from tensorreg.targets.survival import Survival


def outcome_kind(estimator: Any, y: Any) -> str:
    """The `Target.kind` of a y that is more than a number or a label; else nothing."""
    if kind := getattr(final_step(estimator), "_outcome", ""):
        return kind
    if (
        is_pandas(y)
        and y.ndim == 2
        and set(y.columns) == {"event", "time"}
        and not hasattr(final_step(estimator), "_title")
    ):
        return "survival"
    return (
        "survival" if is_survival(y) else "several" if is_several(y) and not is_classifier(estimator) else ""
    )


def target_for(
    estimator: Any, y: Any, inputs: Inputs, positive: object = None, fitted: bool = False
) -> Target:
    """With the link, family and class weights of the estimator. A `fitted` one brings its own classes.

    `y` is as it was given. For survival and several outcomes, `inputs` has a stand-in for it.
    """
    model, weights = final_step(estimator), to_numpy(inputs.weights)
    options = model.get_params(deep=False) if hasattr(model, "_title") else {}
    link, offset = options.get("link", "auto"), inputs.offset
    special = outcome_kind(estimator, y)
    if special and (offset is not None or positive is not None):
        raise ValueError(f"A target of the kind {special!r} takes no offset and no positive class.")
    if special == "survival":
        records = read_survival(y)
        if not records["event"].any():
            raise ValueError("y has no event: every time is censored, so there is no hazard to learn.")
        return Survival(records, weights, horizon=float(np.median(records["time"][records["event"]])))
    if special == "several":
        y = match_columns(y, getattr(model, "outcome_names_", None) if fitted else None, "y")
        return Several(read_outcomes(y).reshape(np.shape(y)), weights, labels=outcome_labels(y))
    if special == "ordered":
        grades = model.classes_ if fitted else read_grades(y)
        if strangers := set(inputs.y.tolist()) - set(grades.tolist()):
            raise ValueError(
                f"y has {listing(strangers)}, which is none of the model's grades {listing(grades)}."
            )
        return Ordered(inputs.y, weights, class_weight=model.class_weight, classes=grades)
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
    none, last = np.empty(0), final_step(getattr(model, "model", model))
    if is_classifier(model):
        return (Ordered if last._outcome else Classes)(none, none, classes=model.classes_).columns(model, X)
    if shape := getattr(last, "outcome_shape_", ()):
        return Several(np.empty((0, *shape)), none, labels=last.outcome_names_).columns(model, X)
    return Numbers(none, none).columns(model, X)

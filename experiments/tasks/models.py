"""The configured estimator, in the form that the target calls for."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from hydra.utils import instantiate
from omegaconf import DictConfig
from sklearn.base import is_classifier, is_regressor

from experiments.data import Dataset
from tensorreg.estimator.inputs import read_target

_GRIDS = ("ranks", "l1s", "l2s")


def build_model(config: DictConfig, **fixed: Any) -> Any:
    """The estimator of `config`. A lone number stands for a grid of that one candidate."""
    model = instantiate(config, _convert_="all", **fixed)
    arguments = model.get_params(deep=False)
    grids = {name: [arguments[name]] for name in _GRIDS if isinstance(arguments.get(name), int | float)}
    if isinstance(arguments.get("alphas"), float):  # an integer is a count
        grids["alphas"] = [arguments["alphas"]]
    return model.set_params(**grids)


def is_decomposition(model: Any) -> bool:
    return not (is_classifier(model) or is_regressor(model))


def takes_either_kind(model: Any) -> bool:
    """The configs that do name the classifier, which has all the arguments."""
    return is_classifier(model) and model._for_numbers() is not None


def suited(estimator: Any, data: Dataset, asked: str) -> tuple[Any, str | None]:
    """The form of the estimator that the target needs, and a sentence on that if it has several."""
    if not takes_either_kind(estimator):
        return estimator, None
    kind, reason = choose_kind(data, asked)
    task = "classification" if kind == "classes" else "regression"
    sentence = f"The target is taken as {kind}, for a {task} ({reason})."
    if kind == "classes":
        return estimator, sentence
    if estimator.class_weight is not None:
        raise ValueError("model.class_weight needs classes; add task.kind=classes if the target holds them.")
    return estimator._for_numbers(), sentence


def choose_kind(data: Dataset, asked: str) -> tuple[str, str]:
    """Whether the target is "classes" or "numbers", and why, for the models that take either."""
    if asked != "auto":
        return asked, f"task.kind={asked}"
    values, counts = np.unique(read_target(data.y, data.X.shape), return_counts=True)
    if values.dtype.kind not in "iuf":
        kind, reason = "classes", "it is not numeric"
    elif len(values) == 2 and not (values % 1).any():
        kind, reason = "classes", "it has two values"
    elif (
        values[0] in (0, 1)
        and (np.diff(values) == 1).all()
        # Counts and clinical scores thin out towards their ends, and class codes do not.
        and counts.min() >= max(3, counts.mean() / 3 if len(values) > 4 else 0)
    ):
        kind, reason = "classes", f"its values {values[0]:g} to {values[-1]:g} look like codes"
    else:
        kind, reason = "numbers", f"it has {len(values):,} numeric values"
    return kind, f"{reason}; task.kind={'numbers' if kind == 'classes' else 'classes'} changes that"


def read_response(model: Any, data: Dataset) -> tuple[np.ndarray, list[Any] | None]:
    """y for this kind of model. A regression takes two named classes as 0 and 1, which are then returned."""
    y = read_target(data.y, data.X.shape)
    name = "The target" + (f" {data.target_name!r}" if data.target_name else "")
    values = np.unique(y)
    listed = ", ".join(map(repr, values[:3].tolist())) + (", ..." if len(values) > 3 else "")
    if len(values) < 2:
        raise ValueError(f"{name} is {listed} for every sample, so there is nothing to learn.")
    if is_classifier(model):
        if (y.dtype.kind == "f" and (values % 1).any()) or len(values) == len(y) > 2:
            raise ValueError(
                f"{name} has {len(values)} different values ({listed}) in {len(y)} samples, which are not "
                "classes. For a numeric target use model=glm or model=surf, or else model=auto."
            )
        return y, None
    if y.dtype.kind in "biuf":
        return y.astype(np.float64), None
    if len(values) > 2:
        raise ValueError(
            f"{name} is text with {len(values)} values ({listed}), and this model needs numbers. "
            "For classes use model=logistic or model=dwd, or else model=auto."
        )
    warnings.warn(
        f"{name} is text, so the regression takes {listed.replace(', ', ' and ')} as 0 and 1.", stacklevel=2
    )
    return (y == values[1]).astype(np.float64), values.tolist()


def study_arguments(data: Dataset, X: Any, y: np.ndarray | None) -> dict[str, Any]:
    """The data as the library is given them, with their labels."""
    covariates: Any = data.covariates
    if covariates is not None and data.covariate_names:
        covariates = pd.DataFrame(covariates, data.sample_ids, data.covariate_names)
    others = {name: getattr(data, name) for name in ("sample_weight", "groups", "offset")}
    return {"X": data.labelled(X), "y": y, "covariates": covariates, **others}

"""The configured estimator, in the form that the target calls for."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from hydra.utils import instantiate
from omegaconf import DictConfig
from sklearn.base import is_classifier

from experiments.data import Dataset
from tensorreg.io import read_array
from tensorreg.labels.names import as_labels, listing
from tensorreg.models.counterparts import counterpart, takes_every_kind
from tensorreg.outcomes.base import read_vector
from tensorreg.outcomes.survival import as_records

_GRIDS = ("ranks", "l1s", "l2s")


def build_model(config: DictConfig, **fixed: Any) -> Any:
    """The estimator of `config`. A lone number stands for a grid of that one candidate."""
    if "_target_" not in config:
        raise ValueError(
            "The model's config needs _target_, such as tensorreg.TensorRidge, or defaults: [ridge]."
        )
    model = instantiate(config, _convert_="all", **fixed)
    arguments = model.get_params(deep=False)
    grids: dict[str, Any] = {
        name: [arguments[name]]
        for name in _GRIDS
        if isinstance(arguments.get(name), int | float) and not is_decomposition(model)
    }
    if isinstance(arguments.get("alphas"), float):  # an integer is a count
        grids["alphas"] = [arguments["alphas"]]
    if isinstance(arguments.get("fixed"), dict):
        grids["fixed"] = {mode: _loadings(own) for mode, own in arguments["fixed"].items()}
    return model.set_params(**grids)


def _loadings(given: Any) -> Any:
    return read_array(given) if isinstance(given, str) else given


def is_decomposition(model: Any) -> bool:
    return not hasattr(model, "predict")


def suited(estimator: Any, data: Dataset, asked: str) -> tuple[Any, str | None]:
    """The form of the estimator that the target needs, and a sentence on that if it has several."""
    if data.arrays and not (hasattr(estimator, "views") or hasattr(estimator, "array_weights")):
        raise ValueError("data=several needs model=ensemble, or without a target model=coupled.")
    if is_decomposition(estimator):
        return estimator, None
    is_table = data.y is not None and data.y.ndim > 1 and data.y.shape[1] > 1
    if data.event is not None:
        kind = "survival"
        sentence = "The target is taken as a time to an event (data.event)."
    elif is_table:
        kind = "several"
        sentence = "The target is taken as numbers, for a regression (it has several columns)."
    elif takes_every_kind(estimator):
        kind, sentence = _one_column(data, asked)
    else:
        return estimator, None
    model = counterpart(estimator, kind)
    if not is_classifier(model) and getattr(estimator, "class_weight", None) is not None:
        raise ValueError("model.class_weight needs classes; add task.kind=classes if the target holds them.")
    return model, sentence


def _one_column(data: Dataset, asked: str) -> tuple[str, str]:
    """The kind of outcome that a single column is, and a sentence that says so."""
    kind, reason = choose_kind(data, asked)
    if kind == "ordinal":
        return "ordered", f"The target is taken as ordered grades ({reason})."
    if kind == "numbers":
        return kind, f"The target is taken as numbers, for a regression ({reason})."
    sentence = f"The target is taken as classes, for a classification ({reason})."
    y = read_vector(data.y)
    if len(np.unique(y)) > 2 and (data.grades or y.dtype.kind in "iuf"):
        sentence += " If its classes have an order, task.kind=ordinal uses it."
    return kind, sentence


def choose_kind(data: Dataset, asked: str) -> tuple[str, str]:
    """Whether the target is "classes" or "numbers", and why, for the models that take either."""
    if asked != "auto":
        return asked, f"task.kind={asked}"
    values, counts = np.unique(read_vector(data.y), return_counts=True)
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


def special_target(model: Any, data: Dataset) -> Any:
    """Survival records, a table of several outcomes, or grades with their order; else None."""
    if data.y is None:
        return None
    if data.event is not None:
        return as_records(data.event, data.y)
    if model._kind == "survival":
        raise ValueError(
            "A survival model needs data.event, the column that says whose time ended in the event."
        )
    if data.outcome_names:
        return pd.DataFrame(data.y, data.sample_ids, data.outcome_names)
    is_fitted = hasattr(model, "classes_")
    if model._outcomes != ("ordered",) or is_fitted or (data.y.dtype.kind in "biuf" and not data.grades):
        return None
    if strangers := sorted(set(as_labels(data.y).tolist()) - set(data.grades)):
        raise ValueError(
            f"The grades {listing(strangers)} have no order. List all from the lowest up in data.grades."
        )
    return pd.Categorical(as_labels(data.y), data.grades, ordered=True)


def read_response(model: Any, data: Dataset) -> tuple[Any, list[Any] | None]:
    """y for this kind of model. A regression takes two named classes as 0 and 1, which are then returned."""
    if (special := special_target(model, data)) is not None:
        return special, None
    y = read_vector(data.y)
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


def study_arguments(data: Dataset, X: Any, y: Any) -> dict[str, Any]:
    """The data as the library is given them, with their labels."""
    others = {name: getattr(data, name) for name in ("sample_weight", "groups", "offset", "order")}
    others["fill_covariates"] = data.covariates is not None and bool(np.isnan(data.covariates).any())
    return {"X": data.arrays or data.labelled(X), "y": y, "covariates": _covariates(data), **others}


def _covariates(data: Dataset) -> pd.DataFrame | np.ndarray | None:
    """With categories as text, since the rivals of an external validation tell new sites apart."""
    if data.covariates is None or not data.covariate_names:
        return data.covariates
    table = pd.DataFrame(data.covariates, data.sample_ids, data.covariate_names)
    if data.categories is None:
        return table
    texts = iter(data.categories.T)
    columns = {
        covariate["name"]: table[covariate["name"]] if covariate["levels"] is None else next(texts)
        for covariate in data.coding["covariates"]
    }
    return pd.DataFrame(columns, data.sample_ids)

"""A fitted model's modes and components, by name."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from tensorreg.estimator.supervised import SupervisedClassifier, SupervisedModel
from tensorreg.models.parafac.common import BaseDecomposition


@dataclass(frozen=True)
class Mode:
    name: str
    labels: np.ndarray | None
    factor: np.ndarray  # (entries, components), as are the bootstrap's three
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    frequency: np.ndarray | None = None
    places: np.ndarray | None = None  # (entries, 2), of channels on a scalp map; NaN where unknown

    def on_scalp(self, space: Mapping[str, Any] | None) -> Self:
        """With the places of its entries, if most are sensors of this `space_`."""
        sensors = (space or {}).get("sensors", {})
        labels = [] if self.labels is None else self.labels.tolist()
        if 2 * sum(label in sensors for label in labels) <= max(len(labels), 6):
            return self
        return replace(self, places=np.array([sensors.get(label, [np.nan] * 2) for label in labels]))


def read_modes(model: Any, intervals: Any = None) -> list[Mode]:
    """The modes of the data; the leading class factor of a model with many classes is not one.

    With `intervals` the factors are the bootstrap's, which rotates a dense matrix model to make it unique.
    """
    check_is_fitted(model)
    if isinstance(model, BaseDecomposition) and intervals is None:
        return [Mode(*each).on_scalp(model.space_) for each in model._shared_modes()]
    parts = [model.factors_]
    if intervals is not None:
        parts = [intervals.factors, intervals.lower, intervals.upper, intervals.frequency]
        if [len(factor) for factor in intervals.factors] != [len(factor) for factor in model.factors_]:
            raise ValueError("intervals belong to another model: their shapes differ from those of factors_.")
    arrays = list(zip(*parts))[has_class_axis(model) or bool(getattr(model, "outcome_shape_", ())) :]
    first_axis = int(isinstance(model, SupervisedModel))  # whose X has the samples on axis 0
    names = model.mode_names_ or [f"mode {first_axis + mode}" for mode in range(len(arrays))]
    labels = model.mode_labels_ or [None] * len(arrays)
    return [
        Mode(name, None if known is None else np.asarray(known), *mode).on_scalp(model.space_)
        for name, known, mode in zip(names, labels, arrays)
    ]


def has_class_axis(model: Any) -> bool:
    return isinstance(model, SupervisedClassifier) and len(model.classes_) > 2 and model._kind == "classes"


def component_classes(model: Any, intervals: Any = None) -> np.ndarray | None:
    """The class that each component belongs to, for more than two classes."""
    factors = model.factors_ if intervals is None else intervals.factors
    return model.classes_[factors[0].argmax(0)] if has_class_axis(model) else None

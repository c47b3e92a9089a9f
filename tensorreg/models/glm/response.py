"""The two kinds of GLM response, numbers and labels, as the families take them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.arguments import check_option
from tensorreg.estimator.inputs import Inputs, apply_class_weight, encode_labels, read_column, read_covariates
from tensorreg.labels.outputs import to_numpy
from tensorreg.objectives.families import FAMILIES, Family, make_family
from tensorreg.samples import Samples


@dataclass(frozen=True)
class Response:
    """The response as a family sees it."""

    family: Family
    y: Tensor  # (K, n)
    offset: Tensor  # (K, n) or (1, n)
    classes: np.ndarray | None = None
    codes: np.ndarray | None = None  # each sample's class, where folds should be stratified
    class_weight: Any = None

    def weigh(self, weights: Tensor) -> Tensor:
        """Rows of sample weights, times the class weights."""
        if self.classes is None or self.codes is None:
            return weights
        return apply_class_weight(weights, self.class_weight, self.classes, self.codes)


def read_numbers(inputs: Inputs, offset: Any, family_name: str, link: str) -> Response:
    names = [name for name in FAMILIES if name != "multinomial"]
    family = make_family(check_option("family", family_name, names), link)
    y, codes = inputs.numeric_y(), None
    check_support(family, y)
    if family.name == "binomial" and ((y == 0) | (y == 1)).all():
        codes = encode_labels(inputs)[1]
    return Response(family, y[None], read_offset(offset, inputs.samples, 1), codes=codes)


def read_labels(inputs: Inputs, offset: Any, link: str, class_weight: Any) -> Response:
    classes, codes = encode_labels(inputs)
    y = inputs.weights.new_tensor(codes == np.arange(len(classes))[:, None])
    name, y = ("binomial", y[1:]) if len(classes) == 2 else ("multinomial", y)
    offset = read_offset(offset, inputs.samples, len(y))
    return Response(make_family(name, link), y, offset, classes, codes, class_weight)


def read_offset(offset: Any, samples: Samples, outputs: int) -> Tensor:
    """(outputs, n)."""
    if offset is None:
        return torch.zeros(1, samples.n, dtype=samples.dtype, device=samples.device)
    if outputs == 1:
        return read_column(offset, "offset", samples)[None]
    if to_numpy(offset).shape != (samples.n, outputs):
        raise ValueError(f"offset needs a column for each class, shape {(samples.n, outputs)}.")
    return read_covariates(offset, samples).T


def check_support(family: Family, y: Tensor) -> None:
    for position in (~family.allows(y)).nonzero()[:1, 0].tolist():
        hint = " For class labels use TensorLogisticRegression." if family.name == "binomial" else ""
        raise ValueError(
            f"y must be {family.support} for the {family.name} family; "
            f"position {position} holds {y[position]:g}.{hint}"
        )

"""The two kinds of GLM response, numbers and labels, as the families take them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.arguments import check_option
from tensorreg.estimator.inputs import Inputs, encode_labels, to_samples
from tensorreg.objectives.families import FAMILIES, Family, make_family
from tensorreg.outcomes.classes import apply_class_weight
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


def read_numbers(inputs: Inputs, family_name: str, link: str) -> Response:
    names = [name for name in FAMILIES if name != "multinomial"]
    family = make_family(check_option("family", family_name, [*names, "cox"]), link)
    y = inputs.numeric_y()
    codes = None
    check_support(family, y, inputs)
    if family.name == "binomial" and ((y == 0) | (y == 1)).all():
        codes = encode_labels(inputs)[1]
    return Response(family, y[None], read_offset(inputs.offset, inputs.samples, 1), codes=codes)


def read_labels(inputs: Inputs, link: str, class_weight: Any) -> Response:
    classes, codes = encode_labels(inputs)
    y = inputs.weights.new_tensor(codes == np.arange(len(classes))[:, None])
    name = "binomial" if len(classes) == 2 else "multinomial"
    y = y[1:] if len(classes) == 2 else y
    offset = read_offset(inputs.offset, inputs.samples, len(y))
    return Response(make_family(name, link), y, offset, classes, codes, class_weight)


def read_offset(offset: np.ndarray | None, samples: Samples, outputs: int) -> Tensor:
    """(outputs, n)."""
    if offset is None:
        return torch.zeros(1, samples.n, dtype=samples.dtype, device=samples.device)
    table = to_samples(offset, "offset", samples).reshape(samples.n, -1)
    if table.shape[1] != outputs:
        raise ValueError(f"offset needs a column for each class, shape {(samples.n, outputs)}.")
    return table.T


def check_support(family: Family, y: Tensor, inputs: Inputs) -> None:
    for row in (~family.allows(y)).nonzero()[:1, 0].tolist():
        hint = " For class labels use TensorLogisticRegression." if family.name == "binomial" else ""
        raise ValueError(
            f"y must be {family.support} for the {family.name} family; "
            f"position {inputs.position(row)} holds {y[row]:g}.{hint}"
        )

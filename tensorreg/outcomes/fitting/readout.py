"""From a model's linear predictor η to what it says of a sample."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from tensorreg.labels.outputs import to_numpy

# A calibrated η keeps at least this spread, so that scores without evidence still rank the samples.
LEAST_SPREAD = 0.02


@dataclass(frozen=True, eq=False)
class Readout:
    """The base class predicts η itself."""

    kind: ClassVar[str] = "numbers"

    def predict(self, eta: Tensor) -> Tensor | np.ndarray:
        return eta

    def attributes(self) -> dict[str, object]:
        """The fitted attributes under which a model keeps this. `readout_of` reads them back."""
        return {} if type(self) is Readout else {"readout_": self}


@dataclass(frozen=True, eq=False)
class LogOdds(Readout):
    """η is the log odds of `classes[1]`, or beyond two classes a score for each."""

    classes: np.ndarray

    kind: ClassVar[str] = "classes"

    def log_shares(self, eta: Tensor) -> Tensor:
        """The log probability of each class, (n, classes)."""
        scores = eta if eta.ndim == 2 else torch.stack([torch.zeros_like(eta), eta], 1)
        return scores.log_softmax(1)

    def predict(self, eta: Tensor) -> np.ndarray:
        codes = (eta > 0).long() if eta.ndim == 1 else eta.argmax(1)
        return self.classes[to_numpy(codes)]

    def attributes(self) -> dict[str, object]:
        return {"classes_": self.classes}


@dataclass(frozen=True, eq=False)
class OutcomeTable(Readout):
    """η has a column for each of several outcomes."""

    shape: tuple[int, ...]
    names: np.ndarray | None = None

    kind: ClassVar[str] = "several"

    def predict(self, eta: Tensor) -> Tensor:
        return eta.reshape(-1, *self.shape)

    def attributes(self) -> dict[str, object]:
        return {"outcome_shape_": self.shape, "outcome_names_": self.names}


@dataclass(frozen=True, eq=False)
class Calibration:
    """From a least-squares score to an outcome's scale: η = level + gain·score + covariates·slopes."""

    gain: float
    level: float
    slopes: np.ndarray  # (n_covariates,)
    readout: Readout = field(default_factory=Readout)

"""What depends on the kind of outcome.

An *output* is what a predictor says of each sample, as numbers that the headline score reads: (..., n, k).
*Values* are the outcomes as numbers, (..., n). Leading axes are a batch of permutations or of jackknife
weights.
"""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Literal, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import DataConversionWarning
from torch import Tensor

from tensorreg.labels.columns import is_absent
from tensorreg.labels.messages import caller_level, nonfinite_error
from tensorreg.labels.outputs import to_numpy
from tensorreg.outcomes.fitting.readout import Calibration
from tensorreg.outcomes.fitting.working import Pilot, Working

Columns = dict[str, np.ndarray]  # of `predictions.csv`
# What trades places in a permutation: residuals, residuals of logarithms, or whole outcomes. Counts and
# classes do the last, with the odds that the covariates give them.
Trade = Literal["numbers", "positive", "counts", "classes"]


class Predicts(Protocol):
    """A fitted model that already knows the covariates of the samples that it is asked about."""

    def predict(self, X: object) -> ArrayLike: ...


@dataclass(frozen=True, eq=False)
class Outcome(ABC):
    """The outcomes of some samples. An instance of a subclass can be passed as y."""

    y: np.ndarray
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))  # (n,); the study sets them
    offset: np.ndarray | None = None

    kind: ClassVar[str]
    guess: ClassVar[str] = "Always predicting the training mean"  # the rival that knows nothing
    method: ClassVar[str] = ""  # a sentence on how our models fit it, for the report's methods
    has_labels: ClassVar[bool] = False
    is_its_own_scale: ClassVar[bool] = (
        False  # whether the working response is y itself, needing no `calibrate`
    )
    needs_intercept: ClassVar[bool] = False  # whether the working response has one, whatever the model says

    # The samples

    @property
    def values(self) -> np.ndarray:
        return self.y

    def decode(self, values: np.ndarray) -> np.ndarray:
        """From `values` back to y."""
        return values

    def take(self, rows: np.ndarray) -> Self:
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, y=self.y[rows], weights=self.weights[rows], offset=offset)

    def for_training(self) -> Self:
        """Without the classes that these samples lack. It raises if they are too few to learn from."""
        return self

    def as_y(self, index: np.ndarray | None = None) -> object:
        """What a public `fit` takes for these outcomes. `index` holds the ids that X has."""
        return self

    @property
    def strata(self) -> np.ndarray | None:
        """Each sample's class number, where folds should be stratified."""
        return None

    @property
    def quantities(self) -> np.ndarray | None:
        """The numbers (n, …) among which a wild value would decide a fit, if there are any."""
        return None

    def with_quantities(self, quantities: np.ndarray) -> Self:
        return self

    def obstacle(self, rows: np.ndarray) -> str | None:
        """What these samples have that is too little to train on, if so."""
        return "one value of the target" if len(np.unique(self.values[rows], axis=0)) < 2 else None

    @abstractmethod
    def describe(self) -> str:
        """The outcomes in a line, for a report."""

    def rises(self, name: str | None) -> str:
        """What a positive coefficient goes with, for a target of this name."""
        return f"a higher {name or 'target'}"

    # Fitting

    def guide(self) -> np.ndarray:
        """A number or a label for each sample. It guides the filling of gaps in X, and marks a checkpoint."""
        return self.values

    def identity(self) -> dict[str, np.ndarray]:
        """Whatever else a checkpoint must know of the outcomes."""
        return {}

    @abstractmethod
    def working(self, covariates: np.ndarray, pilot: Pilot | None = None) -> Working:
        """What least squares fits. A `pilot` is a fit to the result without one."""

    @property
    def needs_pilot(self) -> bool:
        return False

    def calibrate(self, score: np.ndarray, known: np.ndarray, covariates: np.ndarray) -> Calibration | None:
        """The map to this outcome's own scale, from held-out scores of X. None keeps the working scale.

        `known` marks the samples that have such a score.
        """
        return None

    # Predicting

    def observed(self, rows: np.ndarray) -> Columns:
        return {"observed": self.y[rows]}

    def columns(self, model: Predicts, X: object) -> Columns:
        """What a fitted model predicts."""
        return {"prediction": to_numpy(model.predict(X)).ravel()}

    def output(self, columns: Columns) -> np.ndarray:
        return columns["prediction"].astype(np.float64)[:, None]

    def columns_of(self, output: np.ndarray, calibrated: bool = True) -> Columns:
        """The columns of a rival's `output`."""
        return {"prediction": output[:, 0]}

    # Scoring

    @property
    @abstractmethod
    def headline(self) -> str:
        """The score that the verdict, its interval and its test are all of. A higher one is better."""

    @abstractmethod
    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """The headline score, (B,). It is NaN where it is not defined."""

    def other_scores(
        self, rows: np.ndarray, weights: np.ndarray, columns: Columns, folds: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The rest of the scores, each (B,), under the rows of `weights`."""
        return {}

    def needs_pooling(self, rows: np.ndarray, folds: np.ndarray) -> bool:
        """Whether a score that compares samples within folds would find too few pairs there."""
        return False

    def null_spread(self, rows: np.ndarray, units: np.ndarray) -> float:
        """The standard deviation of the headline under guessing, if the outcomes alone decide it."""
        return 0.0

    # The rivals

    @abstractmethod
    def without_x(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray, train: np.ndarray
    ) -> np.ndarray:
        """The outputs (B, n, k) for all samples of a model of the covariates alone, fitted to `train`.

        It has the model's link, offset and class weights. `design` (n, q) is whitened, and has no intercept.
        """

    @abstractmethod
    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        """What an output leaves unexplained of each sample, (n, k), as the `train` rows alone show it."""

    @abstractmethod
    def flat(self, designs: list[Tensor], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        """The output (n, k) of a tuned ridge on the best of `designs`, beside unpenalised `fixed` columns."""

    @property
    def flat_name(self) -> str:
        return "flat ridge"

    @property
    def is_plain(self) -> bool:
        """Whether the flat rival is a bare least-squares ridge with one output."""
        return False

    # Permuting

    @property
    def trade(self) -> Trade:
        return "counts"

    @property
    def marks(self) -> np.ndarray | None:
        """Numbers (n, k) that describe outcomes whose `values` only tell them apart."""
        return None

    def as_one_column(self) -> np.ndarray:
        """A number or a label for each sample, for a test that takes no other kind."""
        return self.values

    def sort_key(self) -> np.ndarray:
        """The number by which a file that is sorted by the outcome would be sorted."""
        return self.values

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        """The columns (B, k, n) that stand for each row of `values` in a regression of an entry."""
        return values[:, None].astype(np.float64)


@dataclass(frozen=True, eq=False)
class Records(Outcome):
    """Outcomes of several numbers each, which trade places whole. Their `values` number the distinct ones."""

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The first sample that has each distinct outcome, and each sample's place among those."""
        rows = np.ascontiguousarray(self.y).view(np.uint8).reshape(len(self.y), -1)
        keys = rows.view(f"V{rows.shape[1]}").ravel()
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        return first, codes

    @property
    def values(self) -> np.ndarray:
        return self._distinct[1]

    def holders(self, values: np.ndarray) -> np.ndarray:
        """For each of `values`, a sample that has that outcome."""
        return self._distinct[0][values]

    def decode(self, values: np.ndarray) -> np.ndarray:
        return self.y[self.holders(values)]


def read_vector(y: object) -> np.ndarray:
    """One number or label for each sample, in its own dtype, with none missing."""
    if isinstance(y, np.ma.MaskedArray) and np.ma.is_masked(y):
        raise ValueError(f"y is masked at position {np.flatnonzero(y.mask)[0]}; drop that sample.")
    vector = to_numpy(y)
    if vector.ndim == 2 and vector.shape[1] == 1:
        warnings.warn(
            "A column-vector y was passed when a 1d array was expected. It is read as shape (n_samples,).",
            DataConversionWarning,
            stacklevel=caller_level(),
        )
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(f"y must hold one value per sample; got shape {vector.shape}.")
    if vector.dtype.kind == "c":
        raise ValueError("Complex data not supported in y.")
    if vector.dtype.kind in "fO":
        absent = ~np.isfinite(vector) if vector.dtype.kind == "f" else list(map(is_absent, vector))
        for position in np.flatnonzero(absent)[:1]:
            raise nonfinite_error("y", (int(position),), vector[position])
    return vector

"""What depends on the kind of outcome.

An *output* is what a predictor says of each sample, as numbers that the headline score reads: (..., n, k).
*Values* are the outcomes as numbers, (..., n) or with further axes. Leading axes are a batch of permutations
or of jackknife weights.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np

from tensorreg.labels.outputs import to_numpy

Columns = dict[str, np.ndarray]  # of `predictions.csv`
# What may trade places: residuals, those of logarithms, or whole outcomes by the covariates' odds.
Trade = Literal["numbers", "positive", "counts", "classes"]


@dataclass(frozen=True, eq=False)
class Target(ABC):
    y: np.ndarray  # as `fit` takes it
    weights: np.ndarray  # (n,)
    offset: np.ndarray | None = None

    kind: ClassVar[str]
    guess: ClassVar[str] = "Always predicting the training mean"  # the rival that knows nothing

    @property
    @abstractmethod
    def headline(self) -> str:
        """The score that the verdict, its interval and its test are all of."""

    @property
    @abstractmethod
    def trade(self) -> Trade: ...

    @property
    def values(self) -> np.ndarray:
        return self.y

    def decode(self, values: np.ndarray) -> np.ndarray:
        """From `values` back to what `fit` takes."""
        return values

    @property
    def strata(self) -> np.ndarray | None:
        """Each sample's class number, where folds should be stratified."""
        return None

    @property
    def flat_name(self) -> str:
        return "flat ridge"

    @property
    def is_plain(self) -> bool:
        """Whether the flat rival is a bare least-squares ridge with one output."""
        return False

    def as_one_column(self) -> np.ndarray:
        """A number or a label for each sample, for a test that takes no other kind."""
        return self.y

    def for_fit(self, y: np.ndarray, index: Any = None) -> Any:
        """Some of `y`, with whatever an array cannot say of it. `index` holds the ids that X has."""
        return y

    @property
    def marks(self) -> np.ndarray | None:
        """Numbers (n, k) that describe outcomes whose `values` only tell them apart."""
        return None

    def take(self, rows: np.ndarray) -> Self:
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, y=self.y[rows], weights=self.weights[rows], offset=offset)

    def observed(self, rows: np.ndarray) -> Columns:
        return {"observed": self.y[rows]}

    def columns(self, model: Any, X: Any) -> Columns:
        """What a fitted model predicts."""
        return {"prediction": to_numpy(model.predict(X)).ravel()}

    def output(self, columns: Columns) -> np.ndarray:
        return columns["prediction"].astype(np.float64)[:, None]

    def columns_of(self, output: np.ndarray, calibrated: bool = True) -> Columns:
        """The columns of a rival's `output`."""
        return {"prediction": output[:, 0]}

    def needs_pooling(self, rows: np.ndarray, folds: np.ndarray) -> bool:
        """Whether a score that compares samples within folds would find too few pairs there."""
        return False

    def null_spread(self, rows: np.ndarray, units: np.ndarray) -> float:
        """The standard deviation of the headline under guessing, if the outcomes alone decide it."""
        return 0.0

    @abstractmethod
    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """The headline score, (B,). It is NaN where it is not defined."""

    @abstractmethod
    def other_scores(
        self, rows: np.ndarray, weights: np.ndarray, columns: Columns, folds: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The rest of the scores, each (B,), under the rows of `weights`."""

    @abstractmethod
    def regress(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray, train: np.ndarray
    ) -> np.ndarray:
        """The model without X: its outputs (B, n, k) for all samples, fitted to `train`.

        It has the model's link, offset and class weights. `design` (n, q) is whitened, and has no intercept.
        """

    @abstractmethod
    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        """What an output leaves unexplained of each sample, (n, k), as the `train` rows alone show it."""

    @abstractmethod
    def flat(self, designs: list[np.ndarray], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        """The output (n, k) of a tuned ridge on the best of `designs`, beside unpenalised `fixed` columns."""

    @abstractmethod
    def describe(self) -> str:
        """The outcomes in a line, for a report."""

    def obstacle(self, rows: np.ndarray) -> str | None:
        """What these samples have that is too little to train on, if so."""
        return "one value of the target" if len(np.unique(self.values[rows], axis=0)) < 2 else None


@dataclass(frozen=True, eq=False)
class Records(Target):
    """Outcomes of several numbers each, which trade places whole. Their `values` number the distinct ones."""

    @property
    def trade(self) -> Trade:
        return "counts"

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.ascontiguousarray(self.y).view(np.uint8).reshape(len(self.y), -1)
        _, first, codes = np.unique(
            rows.view(f"V{rows.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        return first, codes

    @property
    def values(self) -> np.ndarray:
        return self._distinct[1]

    def decode(self, values: np.ndarray) -> np.ndarray:
        return self.y[self._distinct[0]][values]

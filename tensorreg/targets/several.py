"""Several numeric outcomes, or an array of them. Single ones may be missing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ridge.outcomes.components import Components
from tensorreg.targets.base import Columns, Records
from tensorreg.targets.regression import fit_ridge
from tensorreg.targets.scores import mean_of_defined, r2

_MARKS = 5


@dataclass(frozen=True, eq=False)
class Several(Records):
    """The output is the prediction of each outcome, flat."""

    labels: np.ndarray | None = None

    kind: ClassVar[str] = "several"

    @property
    def headline(self) -> str:
        return "r2"

    @cached_property
    def table(self) -> np.ndarray:
        return self.y.reshape(len(self.y), -1)

    @cached_property
    def names(self) -> list[str]:
        places = ("_".join(map(str, index)) for index in np.ndindex(self.y.shape[1:]))
        return list(places if self.labels is None else map(str, self.labels))

    @cached_property
    def marks(self) -> np.ndarray:
        return Components.of(self.table, self.weights, True).scores[:_MARKS].T

    def as_one_column(self) -> np.ndarray:
        return self.marks[:, 0]

    def for_fit(self, y: np.ndarray, index: Any = None) -> Any:
        if self.labels is None:
            return y
        import pandas as pd

        return pd.DataFrame(y, index, self.labels)

    def observed(self, rows: np.ndarray) -> Columns:
        return {f"observed_{name}": own for name, own in zip(self.names, self.table[rows].T)}

    def columns(self, model: Any, X: Any) -> Columns:
        return self.columns_of((predicted := to_numpy(model.predict(X))).reshape(len(predicted), -1))

    def output(self, columns: Any) -> np.ndarray:
        return np.column_stack([columns[f"prediction_{name}"] for name in self.names]).astype(np.float64)

    def columns_of(self, output: np.ndarray, calibrated: bool = True) -> Columns:
        return {f"prediction_{name}": own for name, own in zip(self.names, output.T, strict=True)}

    def by_outcome(self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """R² of each outcome, (q, B)."""
        y = np.moveaxis(self.decode(values).reshape(*values.shape, -1), 2, 0)
        return r2(np.nan_to_num(y), weights * ~np.isnan(y), np.moveaxis(outputs, 2, 0))

    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """The mean over the outcomes."""
        return mean_of_defined(self.by_outcome(values, weights, outputs))

    def other_scores(
        self, rows: np.ndarray, weights: np.ndarray, columns: Columns, folds: np.ndarray
    ) -> dict[str, np.ndarray]:
        return {}

    def regress(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray, train: np.ndarray
    ) -> np.ndarray:
        design, outputs = np.column_stack([np.ones(len(design)), design]), []
        for y, own in zip(
            self.decode(values[:, train]).reshape(len(values), len(train), -1), weights[:, train]
        ):
            shares, rows = ~np.isnan(y.T) * own / own.mean(), design[train]
            grams = np.einsum("qn,ni,nj->qij", shares, rows, rows, optimize=True) + 1e-9 * np.eye(
                rows.shape[1]
            )
            outputs.append(
                design @ np.linalg.solve(grams, (shares * np.nan_to_num(y.T) @ rows)[..., None])[..., 0].T
            )
        return np.stack(outputs)

    def _scale(self, train: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        known = np.ma.masked_invalid(self.table if train is None else self.table[train])
        spread = known.std(0).filled(0)
        return known.mean(0).filled(0), np.where(spread > 0, spread, 1)

    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        return np.nan_to_num((self.table - output) / self._scale(train)[1])

    def flat(self, designs: list[np.ndarray], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        """One penalty for all the standardised outcomes, with gaps at their mean."""
        mean, spread = self._scale(train)
        return mean + spread * fit_ridge(
            designs, fixed, np.nan_to_num((self.table - mean) / spread), self.weights, train
        )

    def describe(self) -> str:
        gaps = np.isnan(self.y).mean()
        return f"{' × '.join(map(str, self.y.shape[1:]))} outcomes" + f", {gaps:.1%} of them missing" * bool(
            gaps
        )

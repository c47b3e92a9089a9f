"""Several numeric outcomes, or an array of them. Single ones may be missing."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from tensorreg.labels.labels import is_labelled, label_text, read_axes
from tensorreg.labels.names import listing, repeated
from tensorreg.labels.outputs import to_numpy
from tensorreg.outcomes.base import Columns, Predicts, Records
from tensorreg.outcomes.fitting.components import Components, WorkingComponents
from tensorreg.outcomes.fitting.readout import OutcomeTable
from tensorreg.outcomes.fitting.working import Pilot
from tensorreg.outcomes.regression import fit_ridge
from tensorreg.outcomes.scores import mean_of_defined, r2

_MOST_MARKS = 5  # the leading components that stand for the outcomes in a test


def read_outcomes(y: object) -> np.ndarray:
    """(n, q₁, …) in float64, with NaN where an outcome is missing."""
    try:
        table = np.ma.filled(np.ma.asarray(y if np.ma.isMaskedArray(y) else to_numpy(y), np.float64), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            "Several outcomes must all be numbers. Fit a classifier for each that is not."
        ) from None
    for position in np.argwhere(np.isinf(table))[:1].tolist():
        raise ValueError(f"y contains infinity at position {tuple(position)}.")
    return table


def outcome_names(y: object) -> np.ndarray | None:
    """The names of a table's columns. Predictions and scores go by them, so each must be there once."""
    labels = read_axes(y)[1] if is_labelled(y) else []
    names = labels[1] if len(labels) == 2 else None
    if names is not None and (twice := repeated(label_text(names))):
        raise ValueError(f"y has several columns named {listing(twice)}. Give each outcome its own name.")
    return names


@dataclass(frozen=True, eq=False)
class Several(Records):
    """The output is the prediction of each outcome, flat."""

    labels: np.ndarray | None = None
    centred: bool = True  # false for a model without an intercept

    kind: ClassVar[str] = "several"

    @cached_property
    def table(self) -> np.ndarray:
        return self.y.reshape(len(self.y), -1)

    @cached_property
    def names(self) -> list[str]:
        places = ("_".join(map(str, index)) for index in np.ndindex(self.y.shape[1:]))
        return list(places if self.labels is None else map(str, self.labels))

    def as_y(self, index: np.ndarray | None = None) -> object:
        if self.labels is None:
            return self.y
        import pandas as pd

        return pd.DataFrame(self.y, index, self.labels)

    @property
    def quantities(self) -> np.ndarray:
        medians = np.ma.median(np.ma.masked_invalid(self.table), 0).filled(0)
        return np.where(np.isnan(self.table), medians, self.table)

    def with_quantities(self, quantities: np.ndarray) -> Self:
        return replace(self, y=np.where(np.isnan(self.y), np.nan, quantities.reshape(self.y.shape)))

    def describe(self) -> str:
        count = f"{' × '.join(map(str, self.y.shape[1:]))} outcomes"
        gaps = np.isnan(self.y).mean()
        return f"{count}, {gaps:.1%} of them missing" if gaps else count

    @cached_property
    def _first_component(self) -> np.ndarray:
        return Components.of(self.table, np.ones(len(self.table)), self.centred).scores[0]

    def guide(self) -> np.ndarray:
        return np.tanh(self._first_component / (self._first_component.std() or 1))

    def identity(self) -> dict[str, np.ndarray]:
        return {"outcomes": self.table}

    def working(self, covariates: np.ndarray, pilot: Pilot | None = None) -> WorkingComponents:
        weights = self.weights * np.isfinite(self.table).any(1)
        guess = None
        if pilot is not None and isinstance(pilot.working, WorkingComponents):
            guess = pilot.working.components.to_outcomes(pilot.held_out)
        components = Components.of(self.table, weights, self.centred, guess)
        readout = OutcomeTable(self.y.shape[1:], self.labels)
        return WorkingComponents(self._first_component, weights, components, self.table, readout)

    @property
    def needs_pilot(self) -> bool:
        """A pilot's predictions help to fill the gaps."""
        return bool(np.isnan(self.table).any())

    def observed(self, rows: np.ndarray) -> Columns:
        return {f"observed_{name}": column for name, column in zip(self.names, self.table[rows].T)}

    def columns(self, model: Predicts, X: object) -> Columns:
        predicted = to_numpy(model.predict(X))
        return self.columns_of(predicted.reshape(len(predicted), -1))

    def output(self, columns: Columns) -> np.ndarray:
        return np.column_stack([columns[f"prediction_{name}"] for name in self.names]).astype(np.float64)

    def columns_of(self, output: np.ndarray, calibrated: bool = True) -> Columns:
        return {f"prediction_{name}": column for name, column in zip(self.names, output.T, strict=True)}

    @property
    def headline(self) -> str:
        return "r2"

    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """The mean over the outcomes, each without its gaps."""
        y = np.moveaxis(self.table[self.holders(values)], 2, 0)
        return mean_of_defined(r2(np.nan_to_num(y), weights * ~np.isnan(y), np.moveaxis(outputs, 2, 0)))

    def without_x(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray, train: np.ndarray
    ) -> np.ndarray:
        design = np.column_stack([np.ones(len(design)), design])
        inside = design[train]
        jitter = 1e-9 * np.eye(design.shape[1])
        outputs = []
        for holders, sample_weights in zip(self.holders(values[:, train]), weights[:, train]):
            y = self.table[holders].T
            shares = ~np.isnan(y) * sample_weights / sample_weights.mean()
            grams = np.einsum("qn,ni,nj->qij", shares, inside, inside, optimize=True) + jitter
            coef = np.linalg.solve(grams, (shares * np.nan_to_num(y) @ inside)[..., None])[..., 0]
            outputs.append(design @ coef.T)
        return np.stack(outputs)

    def _scale(self, train: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        known = np.ma.masked_invalid(self.table if train is None else self.table[train])
        spread = known.std(0).filled(0)
        return known.mean(0).filled(0), np.where(spread > 0, spread, 1)

    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        return np.nan_to_num((self.table - output) / self._scale(train)[1])

    def flat(self, designs: list[Tensor], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        """One penalty for all the standardised outcomes, with gaps at their mean."""
        mean, spread = self._scale(train)
        standardised = np.nan_to_num((self.table - mean) / spread)
        return mean + spread * fit_ridge(designs, fixed, standardised, self.weights, train)

    @cached_property
    def marks(self) -> np.ndarray:
        return Components.of(self.table, self.weights, True).scores[:_MOST_MARKS].T

    def as_one_column(self) -> np.ndarray:
        return self.marks[:, 0]

    def sort_key(self) -> np.ndarray:
        return self.quantities[:, 0]

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        return self.marks[self.holders(values)].swapaxes(1, 2)

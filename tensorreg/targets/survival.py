"""A time to an event, right-censored."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tensorreg.labels.outputs import to_numpy
from tensorreg.objectives.cox import RiskSets, concordant_pairs
from tensorreg.targets.base import Columns, Records
from tensorreg.targets.regression import fit_ridge
from tensorreg.targets.scores import ratio

_SLIGHT = 0.01


def concordance_in_folds(
    time: np.ndarray, event: np.ndarray, weights: np.ndarray, risk: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    """Harrell's C over the pairs within each fold, for rows that broadcast to (B, m)."""
    totals = []
    for row in zip(*np.broadcast_arrays(time, event, risk.round(10), weights)):
        pairs = [concordant_pairs(*(part[folds == fold] for part in row)) for fold in np.unique(folds)]
        totals.append([sum(own.sum() for own in side) for side in zip(*pairs)])
    return ratio(*np.transpose(totals))


@dataclass(frozen=True, eq=False)
class Survival(Records):
    """`y` has the fields event and time. The output is the log relative hazard."""

    horizon: float = 0.0  # at which the chance of no event is predicted

    kind: ClassVar[str] = "survival"
    guess: ClassVar[str] = "Guessing"

    @property
    def headline(self) -> str:
        return "concordance"

    @property
    def strata(self) -> np.ndarray:
        return self.y["event"].astype(np.int64)

    @cached_property
    def marks(self) -> np.ndarray:
        expected = RiskSets(self.y["time"], self.y["event"], self.weights).expected(np.zeros(len(self.y)))
        return np.column_stack([self.y["event"], expected])

    def as_one_column(self) -> np.ndarray:
        return self.marks[:, 0] - self.marks[:, 1]

    def observed(self, rows: np.ndarray) -> Columns:
        return {"observed": self.y["time"][rows], "event": self.y["event"][rows].astype(np.int64)}

    def columns(self, model: Any, X: Any) -> Columns:
        columns = super().columns(model, X)
        if hasattr(model, "predict_survival") and self.horizon:
            columns["survival"] = to_numpy(model.predict_survival(X, [self.horizon]))[:, 0]
        return columns

    def needs_pooling(self, rows: np.ndarray, folds: np.ndarray) -> bool:
        return len(rows) < 4 * len(np.unique(folds))

    def null_spread(self, rows: np.ndarray, units: np.ndarray) -> float:
        return float(np.sqrt(1 / (9 * max(1, len(np.unique(units[rows][self.y["event"][rows]]))))))

    def statistic(
        self, values: np.ndarray, weights: np.ndarray, outputs: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        y = self.decode(values)
        return concordance_in_folds(y["time"], y["event"], weights, outputs[..., 0], folds)

    def other_scores(
        self, rows: np.ndarray, weights: np.ndarray, columns: Columns, folds: np.ndarray
    ) -> dict[str, np.ndarray]:
        return {}

    def regress(
        self, design: np.ndarray, values: np.ndarray, weights: np.ndarray, train: np.ndarray
    ) -> np.ndarray:
        fits = (
            RiskSets(y["time"], y["event"], own / own.mean()).fit(design[train].T, ridge=_SLIGHT)
            for y, own in zip(self.decode(values[:, train]), weights[:, train])
        )
        return np.stack([design @ coef for coef in fits])[..., None]

    def residuals(self, output: np.ndarray, train: np.ndarray | None = None) -> np.ndarray:
        weights = self.weights if train is None else self.weights * np.isin(np.arange(len(self.y)), train)
        return (self.y["event"] - RiskSets(self.y["time"], self.y["event"], weights).expected(output[:, 0]))[
            :, None
        ]

    def flat(self, designs: list[np.ndarray], fixed: np.ndarray, train: np.ndarray) -> np.ndarray:
        """A ridge on the martingale residuals without X."""
        return fit_ridge(
            designs, fixed, self.residuals(np.zeros((len(self.y), 1)), train), self.weights, train
        )

    def obstacle(self, rows: np.ndarray) -> str | None:
        return None if self.y["event"][rows].any() else "no event"

    def describe(self) -> str:
        events, time = self.y["event"].sum(), self.y["time"]
        return f"{events:,} events and {len(time) - events:,} censored times, up to {time.max():.4g}"

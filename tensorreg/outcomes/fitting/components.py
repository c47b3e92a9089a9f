"""Several outcomes as the principal components of their standardised values.

Each component gets a penalty of its own. So what the outcomes have in common is learnt from all of them, and
the rest is shrunk.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from tensorreg.outcomes.fitting.readout import OutcomeTable
from tensorreg.outcomes.fitting.working import Working
from tensorreg.runtime.transfer import send_like

_FILLINGS = 8


@dataclass(frozen=True)
class Components:
    """The outcomes are about `mean` + scoresᵀ·`loadings`."""

    mean: np.ndarray  # (q,)
    loadings: np.ndarray  # (k, q), in the outcomes' units
    scores: np.ndarray  # (k, n)

    @classmethod
    def of(
        cls, table: np.ndarray, weights: np.ndarray, centred: bool, guess: np.ndarray | None = None
    ) -> Self:
        """A gap is filled from the sample's other outcomes, and from a `guess` of all of them by X."""
        known = ~np.isnan(table)
        shares = known * weights[:, None]
        for column in np.flatnonzero(np.count_nonzero(shares, axis=0) < 2)[:1]:
            raise ValueError(f"Outcome {column} (counting from 0) is known for fewer than two samples.")
        mean = np.nansum(table * shares, 0) / shares.sum(0) * centred
        spread = np.sqrt(np.nansum(np.square(table - mean) * shares, 0) / shares.sum(0))
        spread[spread <= 1e-14 * np.abs(mean)] = 0
        unit = np.where(spread > 0, spread, np.inf)
        start = np.zeros_like(table) if guess is None else (guess - mean) / unit
        scaled = np.where(known, (table - mean) / unit, start)
        root = np.sqrt(weights / weights.sum())[:, None]
        if not known.all():
            scaled = start + _filled(scaled - start, known, root)
        _, sizes, directions = np.linalg.svd(scaled * root, full_matrices=False)
        directions = directions[: max(1, np.count_nonzero(sizes > 1e-7 * sizes[0]))]
        return cls(mean, directions * spread, directions @ scaled.T)

    def to_outcomes(self, scores: np.ndarray) -> np.ndarray:
        """From the components' values (k, m) to the outcomes' values, (m, q)."""
        return self.mean + scores.T @ self.loadings


def _filled(errors: np.ndarray, known: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Regularised iterative PCA (Josse and Husson 2012), in which the mean variance counts as noise."""
    for _ in range(_FILLINGS):
        _, sizes, directions = np.linalg.svd(errors * root, full_matrices=False)
        variances = np.square(sizes)
        noise = variances[1:].mean() if len(sizes) > 1 else variances[0]
        kept = (1 - noise / variances.clip(1e-300)).clip(0)
        errors = np.where(known, errors, (errors @ directions.T * kept) @ directions)
    return errors


@dataclass(frozen=True, eq=False)
class WorkingComponents(Working):
    """Least squares fits the components' scores. `y` only tells samples with different outcomes apart."""

    components: Components
    table: np.ndarray  # (n, q): the outcomes, with NaN in their gaps
    outcomes: OutcomeTable

    kind: ClassVar[str] = "several"

    @property
    def readout(self) -> OutcomeTable:
        return self.outcomes

    def take(self, rows: np.ndarray) -> Self:
        components = replace(self.components, scores=self.components.scores[:, rows])
        return replace(super().take(rows), components=components, table=self.table[rows])

    def encode(self, like: Tensor, responses: np.ndarray | None = None) -> Tensor:
        return send_like(self.components.scores[None], like)

    def redundancy(
        self, held_out: Tensor, encoded: Tensor, weights: Tensor, groups: np.ndarray | None
    ) -> Tensor:
        """The likelihood counts all the components as one output, which is cautious enough."""
        return encoded.new_ones(len(encoded))

    def in_outputs(self, shift: np.ndarray) -> np.ndarray:
        return shift @ self.components.loadings

    def errors(self, held_out: np.ndarray) -> np.ndarray:
        table = self.table - self.components.to_outcomes(held_out)
        return table.reshape(len(table), *self.outcomes.shape)

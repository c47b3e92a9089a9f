"""Cox's partial likelihood of right-censored times, with Efron's (1977) treatment of ties.

It works on a number or a few for each sample, so it runs in NumPy on the host.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_WIDEST = 300.0  # the range of log hazards beyond which their ratios would underflow


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Who is at risk at each event. A sample that is censored at an event's time is still at risk of it."""

    time: np.ndarray  # (n,)
    event: np.ndarray  # (n,), boolean
    weights: np.ndarray  # (n,), which may be 0

    @cached_property
    def _cases(self) -> np.ndarray:
        """The samples with an event, by time."""
        cases = np.flatnonzero(self.event & (self.weights > 0))
        return cases[np.argsort(self.time[cases], kind="stable")]

    @cached_property
    def times(self) -> np.ndarray:
        """The distinct times of events."""
        return np.unique(self.time[self._cases])

    @cached_property
    def _seen(self) -> np.ndarray:
        """At how many of `times` each sample is at risk."""
        return np.searchsorted(self.times, self.time, "right")

    @cached_property
    def _ties(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each time's first case; and each case's time, share of its ties that went before, and weight."""
        slots = self._seen[self._cases] - 1
        counts = np.bincount(slots)
        starts = counts.cumsum() - counts
        mean_weights = np.bincount(slots, self.weights[self._cases]) / counts
        return starts, slots, (np.arange(len(slots)) - starts[slots]) / counts[slots], mean_weights[slots]

    @cached_property
    def _latest_first(self) -> tuple[np.ndarray, np.ndarray]:
        """The samples from the latest down, and the place among them where each time's risk set ends."""
        order = np.argsort(-self.time, kind="stable")
        return order, np.searchsorted(-self.time[order], -self.times, "right") - 1

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` (..., n) over each case's risk set, (..., cases)."""
        (order, ends), (starts, slots, gone, _) = self._latest_first, self._ties
        tied = np.add.reduceat(values[..., self._cases], starts, -1)
        return values[..., order].cumsum(-1)[..., ends[slots]] - gone * tied[..., slots]

    def _centred(self, eta: np.ndarray) -> np.ndarray:
        return (eta - eta[..., self.weights > 0].max(-1, keepdims=True)).clip(-_WIDEST, _WIDEST)

    def loss(self, eta: np.ndarray) -> np.ndarray:
        """Minus the log partial likelihood of log hazards `eta` (..., n)."""
        eta = self._centred(eta)
        totals = self._at_risk(self.weights * np.exp(eta))
        return np.log(totals) @ self._ties[3] - eta[..., self._cases] @ self.weights[self._cases]

    def _steps(self, eta: np.ndarray) -> np.ndarray:
        """What each case adds to the cumulative hazard at a log hazard of 0."""
        return self._ties[3] / self._at_risk(self.weights * np.exp(eta))

    def baseline(self, eta: np.ndarray) -> np.ndarray:
        """The log cumulative hazard at each of `times`, of a sample whose log hazard is 0."""
        steps = np.add.reduceat(self._steps(self._centred(eta)), self._ties[0])
        return np.log(steps.cumsum()) - eta[self.weights > 0].max()

    def expected(self, eta: np.ndarray) -> np.ndarray:
        """The events expected of each sample, (..., n). The gradient of `loss` is weights·(this − event)."""
        eta, (starts, slots, gone, _) = self._centred(eta), self._ties
        steps = self._steps(eta)
        rises = np.concatenate([np.zeros_like(steps[..., :1]), np.add.reduceat(steps, starts, -1)], -1)
        hazards = rises.cumsum(-1)[..., self._seen]
        hazards[..., self._cases] -= np.add.reduceat(steps * gone, starts, -1)[..., slots]
        return hazards * np.exp(eta)

    def losses(self, eta: np.ndarray) -> np.ndarray:
        """Each sample's part in the loss, (..., n), for paired comparisons: that of the Poisson form."""
        expected = self.expected(eta)
        return self.weights * (expected - self.event * np.log(expected.clip(1e-300)))

    def information(self, eta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The Hessian of `loss` in the coefficients of `columns` (k, n)."""
        risks = self.weights * np.exp(self._centred(eta))
        means = self._at_risk(columns * risks) / self._at_risk(risks)
        return (columns * (self.weights * self.expected(eta))) @ columns.T - (means * self._ties[3]) @ means.T

    def fit(
        self, columns: np.ndarray, offset: np.ndarray | float = 0.0, ridge: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The coefficients of a few `columns` (k, n) that minimise loss + Σ ridge·(coefficient·spread)²/2.

        A column that repeats others shares their coefficient. One that orders the events perfectly has no
        finite optimum without `ridge`, and stops where the loss is level.
        """
        shares = self.weights / self.weights.sum()
        centred = columns - (columns @ shares)[:, None]
        spread = np.sqrt(np.square(centred) @ shares)
        spread[spread <= 1e-12 * np.abs(columns).max(1)] = np.inf
        scaled, coef = centred / spread[:, None], np.zeros(len(columns))
        ridge = ridge + coef

        def objective(point: np.ndarray) -> float:
            return float(self.loss(point @ scaled + offset)) + ridge @ point**2 / 2

        for _ in range(50 if len(coef) else 0):
            eta, before = coef @ scaled + offset, objective(coef)
            gradient = scaled @ (self.weights * (self.expected(eta) - self.event)) + ridge * coef
            step = np.linalg.pinv(self.information(eta, scaled) + np.diag(ridge), 1e-10, True) @ gradient
            while objective(coef - step) > before + 1e-12 * abs(before) and np.abs(step).max() > 1e-9:
                step /= 2
            coef = coef - step
            if step @ gradient < 1e-9 * self.weights.mean():
                break
        return coef / spread


def concordance(time: np.ndarray, event: np.ndarray, risk: np.ndarray, weights: np.ndarray) -> float:
    """Harrell's C: the share of the comparable pairs in which the earlier event has the higher `risk`.

    Tied risks count a half. NaN if no event precedes another sample's end.
    """
    agreeing, comparable = concordant_pairs(time, event, risk, weights)
    return float(agreeing.sum() / comparable.sum()) if comparable.any() else np.nan


def concordant_pairs(
    time: np.ndarray, event: np.ndarray, risk: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each sample, the weight of the concordant pairs that it is in, and of all its comparable pairs.

    `weights` may have leading axes, and the results then have them too.
    """
    # An event precedes a censoring at the same time, and is not comparable with another event there.
    ends = 2 * np.unique(time, return_inverse=True)[1] + ~event
    ranks, cases = np.unique(risk, return_inverse=True)[1], weights * event
    later, earlier = _beyond(ends, ranks, weights), _beyond(ends.max() - ends, ranks.max() - ranks, cases)
    return cases * later[0] + weights * earlier[0], cases * later[1] + weights * earlier[1]


def _beyond(ends: np.ndarray, ranks: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weight of the samples with a greater end and a lower rank (half if equal); and with any rank."""
    size = ranks.max() + 1
    lower = np.zeros(weights.shape)
    # Two ends first differ at one bit. So each pair is counted once, in the round of that bit.
    for bit in range(int(ends.max()).bit_length()):
        greater, blocks = (ends >> bit) % 2 == 1, (ends >> (bit + 1)) * size
        keys, asking = blocks + ranks, ~greater
        order = np.argsort(keys[greater])
        ordered = keys[greater][order]
        totals = _running_totals(weights[..., np.flatnonzero(greater)[order]])
        below, through = (totals[..., ordered.searchsorted(keys[asking], side)] for side in ("left", "right"))
        lower[..., asking] += (below + through) / 2 - totals[..., ordered.searchsorted(blocks[asking])]
    order = np.argsort(-ends)
    return lower, _running_totals(weights[..., order])[..., np.searchsorted(-ends[order], -ends)]


def _running_totals(weights: np.ndarray) -> np.ndarray:
    """The sums of the first 0, 1, … weights."""
    return np.concatenate([np.zeros((*weights.shape[:-1], 1)), weights.cumsum(-1)], -1)

"""A predictor's scores with their intervals, and its lead over another."""

from dataclasses import dataclass, field
from math import floor, log10
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from tensorreg.inference.outer.folds import Plan
from tensorreg.outcomes.base import Columns, Outcome
from tensorreg.outcomes.scores import in_usual_order, mean_of_defined, score_called
from tensorreg.runtime.memory import batches

Scores = dict[str, float]
Interval = tuple[float, float]

_NORMAL = 1.959964  # the 97.5% point


@dataclass(frozen=True, eq=False)
class Contender:
    """A method's held-out scores, or the reason why it has none."""

    name: str
    scores: Scores = field(default_factory=dict)
    standard_errors: Scores = field(default_factory=dict)
    skipped: str | None = None
    # The headline of each block, as the jackknife's pseudo-values, which a pooled R² has too.
    by_block: np.ndarray = field(default_factory=lambda: np.empty(0))
    intervals: dict[str, Interval] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        """The third release had no intervals."""
        vars(self).update({"intervals": {}} | state)

    @classmethod
    def held_out(
        cls,
        name: str,
        outcome: Outcome,
        plan: Plan,
        columns: Columns,
        output: np.ndarray,
        instability: float = 1.0,
    ) -> Self:
        """Each score is a mean over the repeats. Its error comes from a jackknife over the plan's blocks.

        The overlap of the training sets adds to that error in proportion to the predictor's `instability`.
        """
        repeats = [_without_each_block(outcome, plan, columns, output, places) for places in plan.by_repeat]
        found = {key: mean_of_defined([each[key] for each in repeats]) for key in in_usual_order(repeats[0])}
        scores = {key: float(each[0]) for key, each in found.items() if np.isfinite(each[0])}
        pseudo_values = {key: _pseudo_values(each) for key, each in found.items()}
        fewest = _fewest_alike(outcome, plan)
        errors = {}
        intervals = {}
        for key, score in scores.items():
            if spread := spread_of(pseudo_values[key], instability * plan.overlap):
                errors[key] = spread.error
                intervals[key] = _interval(key, score, spread, fewest)
        return cls(name, scores, errors, by_block=pseudo_values[outcome.headline], intervals=intervals)

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "by_block"}

    def cell(self, score: str) -> str:
        """The score, and its interval to the same digit."""
        if score not in self.scores:
            return ""
        return with_interval(score, self.scores[score], self.intervals.get(score))


def headline_intervals(outcome: Outcome, plan: Plan, outputs: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The 95% intervals, (count, 2), of the `scores` of several predictors' `outputs` (count, m, k)."""
    fewest = _fewest_alike(outcome, plan)
    by_repeat = []
    for places in plan.by_repeat:
        rows = plan.rows[places]
        folds = plan.numbers[places] * (not plan.pooled)
        kept = plan.blocks[places] != np.arange(plan.blocks.max() + 1)[:, None]
        given = outcome.values[None, rows], outcome.weights[rows] * kept
        by_repeat.append(np.stack([outcome.statistic(*given, each[None, places], folds) for each in outputs]))
    intervals = np.full((len(scores), 2), np.nan)
    for interval, score, without_blocks in zip(intervals, scores, mean_of_defined(by_repeat)):
        if spread := spread_of(_pseudo_values(np.r_[score, without_blocks]), plan.overlap):
            interval[:] = _interval(outcome.headline, score, spread, fewest)
    return intervals


def instability_of(held_out: np.ndarray, whole: np.ndarray, plan: Plan) -> float:
    """The share of the held-out outputs' variance that is the luck of a training set, from 0 to 1.

    `whole` has the outputs for the same rows of the model of all the samples. If a fold lacks the share s of
    the samples, the two differ by s times the variance that its model owes to luck.
    """
    lacking = 1 - np.mean([len(fold.train) for fold in plan.folds]) / len(
        np.union1d(plan.rows, plan.folds[0].train)
    )
    with np.errstate(all="ignore"):
        share = np.var(held_out - whole, 0).sum() / (lacking * np.var(held_out, 0).sum())
    return float(share) if 0 <= share < 1 else 1.0


def with_interval(score: str, value: float, interval: Interval | None) -> str:
    if score_called(score).higher_is_better:  # such scores have no units
        style = "z.5f" if 0.999 < value < 1 else "z.3f" if value > -1e4 else ".3g"
    else:
        style = f".{max(0, 2 - floor(log10(value)))}f" if 1e-4 <= value < 1e7 else ".3g"
    if interval is None:
        return f"{value:{style}}"
    low, high = (f"{end:{style if abs(end) < 1e7 else '.3g'}}" for end in interval)
    return f"{value:{style}} ({low} to {high})"


def _without_each_block(
    outcome: Outcome, plan: Plan, columns: Columns, output: np.ndarray, places: np.ndarray
) -> dict[str, np.ndarray]:
    """Each score of the predictions at `places`: first of them all, then without each block in turn."""
    rows = plan.rows[places]
    folds = plan.numbers[places] * (not plan.pooled)
    kept = {key: column[places] for key, column in columns.items()}
    left_out = np.arange(-1, plan.blocks.max() + 1)
    parts = []
    for run in batches(len(left_out), 64 * output[places].size):
        weights = outcome.weights[rows] * (plan.blocks[places] != left_out[run, None])
        with np.errstate(all="ignore"):  # a score that is not defined is left out
            found = outcome.other_scores(rows, weights, kept, folds)
            values = outcome.values[None, rows]
            found[outcome.headline] = outcome.statistic(values, weights, output[None, places], folds)
        parts.append(found)
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _pseudo_values(scores: np.ndarray) -> np.ndarray:
    count = len(scores) - 1
    with np.errstate(invalid="ignore"):
        return count * scores[0] - (count - 1) * scores[1:]


class Spread(NamedTuple):
    error: float  # the standard error
    freedom: int  # its degrees of freedom

    @property
    def margin(self) -> float:
        """Half the width of a 95% interval."""
        return float(stdtrit(self.freedom, 0.975)) * self.error


def spread_of(pseudo_values: np.ndarray, overlap: float) -> Spread | None:
    known = pseudo_values[np.isfinite(pseudo_values)]
    if len(known) < 2:
        return None
    return Spread(float(np.sqrt((1 / len(known) + overlap) * known.var(ddof=1))), len(known) - 1)


def _fewest_alike(outcome: Outcome, plan: Plan) -> float:
    """About how many independent samples the rarest class has."""
    rows = np.unique(plan.rows)
    strata = np.zeros(len(rows)) if outcome.strata is None else outcome.strata[rows]
    return max(1.0, np.unique(strata, return_counts=True)[1].min() * plan.units_per_sample)


def _interval(name: str, score: float, spread: Spread, fewest: float) -> Interval:
    """A 95% interval on a scale that keeps it among the score's possible values."""
    kind = score_called(name).kind
    if kind == "share":
        # Wilson's interval. A perfect score has no spread, so there the count of samples stands in.
        variance = score * (1 - score)
        has_spread = variance > 1e-12 and spread.error > 1e-9
        pull = spread.margin**2 / variance if has_spread else _NORMAL**2 / fewest
        half = np.sqrt(pull * max(variance, 0) + pull**2 / 4)
        low, high = np.clip((score + pull / 2 + np.array([-half, half])) / (1 + pull), 0, 1)
        return float(low), float(high)
    loss = 1 - score if kind == "skill" else score
    if kind == "any" or loss <= 0:
        return score - spread.margin, score + spread.margin
    factor = float(np.exp(min(spread.margin / loss, 100)))
    if kind == "error":
        return loss / factor, loss * factor
    # A score that is low by chance has a small spread too, and a fold's mean alone costs it about 2 / n. So
    # the upper end is not drawn in, and allows for that cost.
    return 1 - loss * factor, min(1.0, score + spread.margin + 2 / fewest)


@dataclass(frozen=True)
class Lead:
    """How far one method's score is above another's, with a 95% interval if the samples give one."""

    difference: float
    lower: float | None = None
    upper: float | None = None

    @property
    def sign(self) -> int:
        """1 if the whole interval is above 0, -1 if it is below, and else 0."""
        return 0 if self.lower is None or self.upper is None else (self.lower > 0) - (self.upper < 0)


def paired_lead(
    ours: Contender, theirs: Contender | None, score: str, overlap: float, least_error: float = 0.0
) -> Lead | None:
    """The difference of a headline, with the jackknife's t interval over the blocks that both share.

    A few blocks can agree by luck, so the standard error is at least `least_error`.
    """
    if theirs is None or score not in ours.scores or score not in theirs.scores:
        return None
    difference = ours.scores[score] - theirs.scores[score]
    with np.errstate(invalid="ignore"):
        spread = spread_of(ours.by_block - theirs.by_block, overlap)
    if spread is None:
        return Lead(difference)
    half = max(spread.margin, _NORMAL * least_error)
    return Lead(difference, difference - half, difference + half)


def score_lines(*contenders: Contender) -> str:
    """The scores as a table of plain text."""
    scored = [each for each in contenders if each.scores]
    if not scored:
        return "\n"
    table = [["", *(each.name for each in scored)]]
    table += [[name, *(each.cell(name) for each in scored)] for name in in_usual_order(scored[0].scores)]
    widths = [max(map(len, column)) for column in zip(*table)]
    lines = ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    lines += [f"  No {each.name}: {each.skipped}." for each in contenders if each.skipped]
    return "\n".join(lines) + "\n"

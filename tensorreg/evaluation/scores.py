"""A predictor's scores with their standard errors, and its lead over another."""

from dataclasses import dataclass, field
from math import floor, log10
from typing import Any, Self

import numpy as np
from scipy import stats

from tensorreg.inference.outer.folds import Plan
from tensorreg.outcomes.base import Columns, Outcome
from tensorreg.outcomes.scores import in_usual_order, score_called

Scores = dict[str, float]


@dataclass(frozen=True, eq=False)
class Contender:
    """A method's held-out scores, or the reason why it has none."""

    name: str
    scores: Scores = field(default_factory=dict)
    standard_errors: Scores = field(default_factory=dict)
    skipped: str | None = None
    # The headline of each block, as the jackknife's pseudo-values, which a pooled R² has too.
    by_block: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def held_out(cls, name: str, outcome: Outcome, plan: Plan, columns: Columns, output: np.ndarray) -> Self:
        """Each score is a mean over the repeats. Its standard error is a jackknife's over the folds."""
        scores: list[Scores] = []
        errors: list[Scores] = []
        by_block = []
        for places in (plan.repeats == repeat for repeat in np.unique(plan.repeats)):
            rows = plan.rows[places]
            blocks = np.unique(plan.blocks[places])
            count = len(blocks)
            folds = plan.numbers[places] * (not plan.pooled)
            # The first row of weights has all the samples, and each further row leaves out one block.
            weights = outcome.weights[rows] * (plan.blocks[places] != np.r_[-1, blocks][:, None])
            kept = {key: column[places] for key, column in columns.items()}
            with np.errstate(all="ignore"):  # a score that is not defined is left out
                found = outcome.other_scores(rows, weights, kept, folds)
                values = outcome.values[None, rows]
                found[outcome.headline] = outcome.statistic(values, weights, output[None, places], folds)
                pseudo_values = {
                    key: count * each[0] - (count - 1) * each[1:] if count > 1 else each[:1]
                    for key, each in found.items()
                }
                if count > 2:
                    errors.append({key: each.std(ddof=1) / count**0.5 for key, each in pseudo_values.items()})
            scores.append({key: each[0] for key, each in found.items()})
            by_block.append(pseudo_values[outcome.headline])
        return cls(name, _means(scores), _means(errors), by_block=np.concatenate(by_block))

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "by_block"}

    def cell(self, score: str) -> str:
        """The score, and its standard error to the same digit."""
        if score not in self.scores:
            return ""
        value = self.scores[score]
        if score_called(score).higher_is_better:  # such scores have no units
            style = "z.5f" if 0.999 < value < 1 else "z.3f" if value > -1e4 else ".3g"
        else:
            style = f".{max(0, 2 - floor(log10(value)))}f" if 1e-4 <= value < 1e7 else ".3g"
        error = self.standard_errors.get(score)
        return f"{value:{style}}" + ("" if error is None else f" ± {error:{style}}")


def _means(repeats: list[Scores]) -> Scores:
    names = in_usual_order({name for scores in repeats for name in scores})
    known = {name: [each[name] for each in repeats if np.isfinite(each.get(name, np.nan))] for name in names}
    return {name: float(np.mean(values)) for name, values in known.items() if values}


@dataclass(frozen=True)
class Lead:
    """How far one method's score is above another's, with a 95% interval if the folds give one."""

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
    """Nadeau and Bengio's (2003) corrected t interval, which allows for overlapping training sets.

    A few folds can agree by luck, so the standard error is at least `least_error`.
    """
    if theirs is None or score not in ours.scores or score not in theirs.scores:
        return None
    difference = ours.scores[score] - theirs.scores[score]
    parts = ours.by_block - theirs.by_block
    parts = parts[np.isfinite(parts)]
    if len(parts) < 2:
        return Lead(difference)
    error = np.sqrt((1 / len(parts) + overlap) * parts.var(ddof=1))
    half = float(max(stats.t.ppf(0.975, len(parts) - 1) * error, stats.norm.ppf(0.975) * least_error))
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

"""A predictor's scores with their standard errors, and its lead over another."""

from dataclasses import dataclass, field
from math import floor, log10
from typing import Any, Self

import numpy as np
from scipy import stats

from tensorreg.evaluation.folds import Plan
from tensorreg.targets.base import Columns, Target
from tensorreg.targets.scores import SCORES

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
    def held_out(cls, name: str, target: Target, plan: Plan, columns: Columns, output: np.ndarray) -> Self:
        """Each score is a mean over the repeats. Its standard error is a jackknife's over the folds."""
        wholes, errors, by_block = list[Scores](), list[Scores](), []
        for own in (plan.repeats == repeat for repeat in np.unique(plan.repeats)):
            rows, blocks = plan.rows[own], np.unique(plan.blocks[own])
            folds = plan.numbers[own] * (not plan.pooled)
            weights = target.weights[rows] * (plan.blocks[own] != np.r_[-1, blocks][:, None])
            with np.errstate(all="ignore"):  # a score that is not defined is left out
                found = target.other_scores(rows, weights, {k: v[own] for k, v in columns.items()}, folds)
                found[target.headline] = target.statistic(
                    target.values[None, rows], weights, output[None, own], folds
                )
                count = len(blocks)
                parts = {
                    k: count * v[0] - (count - 1) * v[1:] if count > 1 else v[:1] for k, v in found.items()
                }
                errors.append({k: v.std(ddof=1) / count**0.5 for k, v in parts.items() if count > 2})
            wholes.append({key: values[0] for key, values in found.items()})
            by_block.append(parts[target.headline])
        return cls(name, _means(wholes), _means(errors), by_block=np.concatenate(by_block))

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "by_block"}

    def cell(self, score: str) -> str:
        """The score, and its standard error to the same digit."""
        if score not in self.scores:
            return ""
        value, unitless = self.scores[score], SCORES[score].higher_is_better
        if unitless:
            style = "z.5f" if 0.999 < value < 1 else "z.3f" if value > -1e4 else ".3g"
        else:
            style = f".{max(0, 2 - floor(log10(value)))}f" if 1e-4 <= value < 1e7 else ".3g"
        error = self.standard_errors.get(score)
        return f"{value:{style}}" + ("" if error is None else f" ± {error:{style}}")


def _means(repeats: list[Scores]) -> Scores:
    known = {name: [own[name] for own in repeats if np.isfinite(own.get(name, np.nan))] for name in SCORES}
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
    difference, parts = ours.scores[score] - theirs.scores[score], ours.by_block - theirs.by_block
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
    table += [[name, *(each.cell(name) for each in scored)] for name in SCORES if name in scored[0].scores]
    widths = [max(map(len, column)) for column in zip(*table)]
    lines = ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    lines += [f"  No {each.name}: {each.skipped}." for each in contenders if each.skipped]
    return "\n".join(lines) + "\n"

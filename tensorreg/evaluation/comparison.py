"""`compare`: two evaluations of the same samples on the same folds."""

from dataclasses import dataclass
from hashlib import sha256
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import stdtr

from tensorreg.evaluation.findings import Findings
from tensorreg.evaluation.scores import Interval, spread_of

_DESIGN = {
    "samples": "are of different samples",
    "outcomes": "have different outcomes or weights",
    "folds": "have different folds. Give both the same cv, repeats, groups, order and random_state",
}


class Comparison(NamedTuple):
    """How far the first evaluation's headline score lies above the second's.

    Attributes
    ----------
    difference : float
        The first score less the second.
    interval : tuple of two floats
        Its 95% interval.
    pvalue : float
        The two-sided p-value for no difference.
    score_name : str
        The score, such as "auc".
    """

    difference: float
    interval: Interval
    pvalue: float
    score_name: str


@dataclass(frozen=True)
class Pairing:
    """All that a comparison needs of an evaluation. These are JSON values, so a run can store them."""

    score_name: str
    score: float
    by_block: list[float | None]
    overlap: float
    design: dict[str, str]  # a digest of each thing in which two evaluations must agree

    @classmethod
    def of(cls, found: Findings) -> Self:
        name = found.study.outcome.headline
        plan = found.plan
        if plan is None or name not in found.scores:
            raise ValueError("An evaluation without held-out scores cannot be compared.")
        study = found.study
        # Labelled samples go by their ids, so the order of the rows does not matter.
        samples = np.argsort(study.order)[plan.rows]
        order = np.lexsort((samples, plan.repeats))
        rows = plan.rows[order]
        design = {
            "samples": _digest(samples[order]),
            "outcomes": _digest(*study.outcome.observed(rows).values(), study.weights[rows]),
            "folds": _digest(plan.repeats[order], plan.numbers[order], plan.blocks[order]),
        }
        by_block = [float(value) if np.isfinite(value) else None for value in found.ours.by_block]
        return cls(name, found.scores[name], by_block, plan.overlap, design)

    def obstacle(self, other: Self) -> str | None:
        """Why the two cannot be compared, if they cannot."""
        for key, problem in _DESIGN.items():
            if self.design[key] != other.design[key]:
                return f"The two evaluations {problem}."
        if self.score_name != other.score_name:
            return f"One evaluation is scored by {self.score_name}, and the other by {other.score_name}."
        return None

    def against(self, other: Self) -> Comparison:
        if obstacle := self.obstacle(other):
            raise ValueError(obstacle)
        differences = np.array(self.by_block, np.float64) - np.array(other.by_block, np.float64)
        spread = spread_of(differences, self.overlap)
        if spread is None:
            raise ValueError("The held-out samples are too few to give an interval.")
        difference = self.score - other.score
        size = abs(difference) / max(spread.error, 1e-12)
        interval = (difference - spread.margin, difference + spread.margin)
        return Comparison(difference, interval, float(2 * stdtr(spread.freedom, -size)), self.score_name)


def _digest(*columns: np.ndarray) -> str:
    """Numbers count by their values, whatever their dtype."""
    hashes = (
        pd.util.hash_array(column.astype(np.float32 if column.dtype.kind in "biuf" else str).astype(object))
        for column in columns
    )
    return sha256(b"".join(each.tobytes() for each in hashes)).hexdigest()[:16]


def compare(first: Findings, second: Findings) -> Comparison:
    """Say whether one model, or one kind of data, predicts the same outcomes better than another.

    The difference of the headline scores is paired sample by sample, so its interval is much narrower than
    those of the two scores. Groups and stretches count as in `evaluate`.

    Parameters
    ----------
    first, second : Evaluation
        Of the same samples and folds. Give both calls of `evaluate` the same y, groups and `random_state`.
        X, the covariates and the estimator may differ.

    Returns
    -------
    Comparison
        With `difference` (the first score less the second), its 95% `interval`, and a two-sided `pvalue`.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorRidge, compare, evaluate
    >>> genes, scans = np.random.default_rng(0).normal(size=(2, 80, 4, 3))
    >>> y = scans[:, 0, 0] + 0.5 * genes[:, 0, 0]
    >>> first, second = (evaluate(TensorRidge(), X, y, random_state=0) for X in (scans, genes))
    >>> compare(first, second).pvalue < 0.05
    True
    """
    for each in (first, second):
        if not isinstance(each, Findings):
            raise TypeError(f"compare takes two results of evaluate; got a {type(each).__name__}.")
    ids = [None if each.study.ids is None else set(each.study.ids.astype(str)) for each in (first, second)]
    if None not in ids and ids[0] != ids[1]:
        raise ValueError(f"The two evaluations {_DESIGN['samples']}.")
    return Pairing.of(first).against(Pairing.of(second))

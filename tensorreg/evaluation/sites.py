"""The held-out scores within each site: each large group, and each level of a categorical covariate."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tensorreg.evaluation.findings import Findings
from tensorreg.evaluation.scores import Contender
from tensorreg.inference.outer.folds import Fold, Plan
from tensorreg.study.covariates import Covariates

_MOST_SITES = 40
_FEWEST_IN_A_SITE = 5


def scores_by_site(found: Findings) -> pd.DataFrame:
    plan = found.plan
    if plan is None or found.held_out is None:
        return pd.DataFrame()
    columns, output = found.held_out
    outcome = found.study.outcome
    rows = []
    for name, members in _sites(found).items():
        inside = (plan.repeats == 1) & members[plan.rows]
        if inside.sum() < _FEWEST_IN_A_SITE:
            continue
        parts = [inside & (plan.numbers == number) for number in np.unique(plan.numbers[inside])]
        places = np.concatenate([np.flatnonzero(part) for part in parts])
        folds = [Fold(1, number, plan.rows[:0], plan.rows[part]) for number, part in enumerate(parts, 1)]
        pooled = plan.pooled or outcome.needs_pooling(plan.rows[inside], plan.numbers[inside])
        kept = {key: column[places] for key, column in columns.items()}
        site = Plan(folds, 0 * places, 0, pooled).with_blocks(found.study, is_single=not plan.overlap)
        scored = Contender.held_out("", outcome, site, kept, output[places], found.instability)
        row = {"group": name, "samples": len(places), **scored.scores}
        for score, (lower, upper) in scored.intervals.items():
            row |= {f"{score}_lower": lower, f"{score}_upper": upper}
        rows.append(row)
    table = pd.DataFrame(rows)
    return table[sorted(table, key=lambda name: name.endswith(("_lower", "_upper")))]


def _sites(found: Findings) -> dict[str, np.ndarray]:
    """The members of each site. A level that repeats a group or another level is listed once."""
    study = found.study
    sites: dict[str, np.ndarray] = {}
    if study.groups is not None and not found.twins_joined and 1 < study.units.max() + 1 <= _MOST_SITES:
        sites = {str(name): study.groups == name for name in np.unique(study.groups)}
    for name, members in _levels(study.covariates):
        if not any(np.array_equal(members, known) for known in sites.values()):
            sites[name] = members
    return sites


def _levels(covariates: Covariates) -> Iterator[tuple[str, np.ndarray]]:
    """A 0/1 column that is not known to code a factor with others is a factor of its own."""
    titles = covariates.titles or [f"covariate {column}" for column in range(covariates.count)]
    is_set = covariates.values > 0
    for factor, columns in covariates.factors.items():
        if len(columns) < _MOST_SITES:
            reference = next(iter(covariates.levels.get(factor, ["(first level)"])))
            yield f"{factor}={reference}", np.asarray(~is_set[:, columns].any(1))
            yield from ((titles[column], is_set[:, column]) for column in columns)
    for column in covariates.lone_indicators[:_MOST_SITES]:
        yield f"{titles[column]}=0", ~is_set[:, column]
        yield f"{titles[column]}=1", is_set[:, column]

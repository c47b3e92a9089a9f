"""The paired comparisons among the jobs of a sweep that scored the same samples on the same folds."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from tensorreg.evaluation.comparison import Pairing

_MOST_JOBS = 50  # of one design. More would give thousands of pairs.


def compare_jobs(records: Mapping[int, Mapping[str, Any]]) -> tuple[pd.DataFrame, list[str]]:
    """A row for each pair, from the jobs' stored `Pairing`s; and what was left out."""
    designs: dict[tuple[str, ...], dict[int, Pairing]] = {}
    for job, record in sorted(records.items()):
        pairing = Pairing(**record)
        if sum(value is not None for value in pairing.by_block) > 1:
            designs.setdefault((pairing.score_name, *pairing.design.values()), {})[job] = pairing
    rows = []
    notes = []
    for jobs in designs.values():
        if len(jobs) > _MOST_JOBS:
            notes.append(f"{len(jobs)} jobs share their folds; only the first {_MOST_JOBS} are compared.")
        for first, second in combinations(list(jobs)[:_MOST_JOBS], 2):
            found = jobs[first].against(jobs[second])
            row = {
                "first": first,
                "second": second,
                "score": found.score_name,
                "difference": found.difference,
            }
            rows.append(row | dict(zip(("lower", "upper"), found.interval)) | {"pvalue": found.pvalue})
    table = pd.DataFrame(rows)
    return (table.assign(holm_pvalue=_holm(table["pvalue"].to_numpy())) if rows else table), notes


def _holm(pvalues: np.ndarray) -> np.ndarray:
    """The p-values corrected for their number, by Holm's method."""
    order = np.argsort(pvalues)
    corrected = np.empty(len(pvalues))
    corrected[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return corrected.clip(max=1)

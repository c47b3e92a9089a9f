"""The section on what a model chose for itself."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from tensorreg import plot
from tensorreg.estimator.base import choices
from tensorreg.plot.modes import read_modes
from tensorreg.report.page import Picture, Row, Section, Table
from tensorreg.report.reading import is_summarised
from tensorreg.report.words import number

_NAMES = {
    "rank": "Components (rank)",
    "alpha": "Penalty (alpha)",
    "l1_ratio": "Share of lasso (l1_ratio)",
    "standardize": "Entries standardised",
    "ridge_share": "Blend: the structured ridge",
    "focused_share": "Blend: a ridge focused on the entries that go with the target",
    "sparse_share": "Blend: the sparse low-rank model",
}


def tuning_section(model: Any, folds: pd.DataFrame | None, facts: Mapping[str, str]) -> Section:
    """Each choice, with its range over the outer folds where it is one number."""
    rows = []
    for name, value in choices(model).items():
        if name == "rank" and is_summarised(model):
            continue  # that of the summary, which is no choice
        text: Any = "{:.0%}".format if name.endswith("_share") else number
        known = (
            folds[name].dropna()
            if folds is not None and name in folds and not isinstance(value, list)
            else []
        )
        ends = [text(min(known)), text(max(known))] if len(known) else []
        rows.append([_NAMES.get(name, name), text(value), " to ".join(dict.fromkeys(ends))])
    if priors := vars(model).get("priors_"):
        rows += [[f"Prior along {mode.name}", prior, ""] for mode, prior in zip(read_modes(model), priors)]
    rows += [[name, value, ""] for name, value in facts.items()]
    width = 2 if folds is None else 3
    table = Table(["", "on all the data", "in the outer folds"][:width], [row[:width] for row in rows], width)
    return Section("What was chosen", [Row([table, *_pictures(model)])])


def _pictures(model: Any) -> Iterator[Picture]:
    fitted = vars(model)
    if is_summarised(model):
        return
    if (results := fitted.get("cv_results_")) and len(results["mean_score"]):
        caption = (
            "The candidates' scores. The choice is circled; a simpler one may beat a slightly better score."
        )
        yield Picture.of("validation", plot.validation_curve(model), caption)
        if "l1s" in model.get_params(deep=False) and "l2s" in model.get_params(deep=False):
            yield Picture.of("grid", plot.penalty_grid(model), "The grid of penalties; the choice is framed.")
    if fitted.get("paths_"):
        caption = "The largest entries of a component as its penalty weakens. The dashed line is the choice."
        yield Picture.of("path", plot.solution_path(model), caption)
    elif fitted.get("path_") is not None:
        caption = "The path as the penalty grows. The dashed line is the choice."
        yield Picture.of("path", plot.solution_path(model), caption)

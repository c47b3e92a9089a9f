"""The section on what a model chose for itself."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tensorreg import plot
from tensorreg.estimator.base import choices
from tensorreg.plot.modes import read_modes
from tensorreg.report.page import Picture, Row, Section, Table, Text
from tensorreg.report.reading import is_summarised
from tensorreg.report.words import number

_NAMES = {
    "rank": "Components (rank)",
    "alpha": "Penalty (alpha)",
    "l1_ratio": "Share of lasso (l1_ratio)",
    "standardize": "Entries standardised",
    "whiten": "Modes whitened",
    "ridge_share": "Blend: the structured ridge",
    "focused_share": "Blend: a ridge focused on the entries that go with the target",
    "sparse_share": "Blend: the sparse low-rank model",
}
_CRITERIA = {
    "cv": "a mean deviance in the inner folds",
    "bic": "a BIC",
    "aic": "an AIC",
    "t": "a t statistic in the inner folds",
    "error": "an error rate in the inner folds",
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
    return Section("What was chosen", [Row([table, *_pictures(model)]), *map(Text, _sparsity(model))])


def _sparsity(model: Any) -> Iterator[str]:
    """Whether a tuned GLM or DWD has zeros, and what they cost in the score that tuned it."""
    scores = vars(model).get("sparsity_scores_")
    if not scores:
        return
    measure = _CRITERIA[model.criterion]
    chosen, best, sparse = (
        None if name not in scores else f"{scores[name] if model.criterion == 't' else -scores[name]:z.3g}"
        for name in ("chosen", "best", "sparse")
    )
    if scores.get("sparse", -np.inf) < scores["chosen"] or model.coef_.all():
        penalty = "a penalty that sets nothing to zero"
        cause = "whitened modes" if model.standardize_ == "whiten" else penalty
        yield f"This model is not sparse: the search chose {cause}. " + (
            "No candidate that it tried had a zero."
            if sparse is None
            else f"The best candidate with zeros had {measure} of {sparse}, against {chosen} for this "
            'one. sparsity="required" asks for zeros, at that cost or a standard error more.'
        )
        return
    zeros = f"{np.mean(model.coef_ == 0):.0%} of the coefficients are zero."
    if scores["chosen"] >= scores["best"]:
        yield f"{zeros} This sparsity cost nothing: no candidate did better than {measure} of {chosen}."
    else:
        yield f"{zeros} This sparsity has a cost: {measure} of {chosen}, against {best} at best."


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

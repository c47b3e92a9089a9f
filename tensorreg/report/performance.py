"""The sections on how well a model predicts: the scores, and the figures for each kind of target."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tensorreg import plot
from tensorreg.evaluation.result import Evaluation
from tensorreg.evaluation.scores import Contender
from tensorreg.outcomes.scores import in_usual_order, r2, score_called
from tensorreg.report.page import Block, Cell, Heading, Picture, Row, Section, Stack, Table, Text

_MOST_POINTS, _MOST_CLASSES = 20_000, 12
_BY_GROUP = (
    "auc",
    "concordance",
    "sensitivity",
    "specificity",
    "accuracy",
    "r2",
    "deviance_explained",
    "rmse",
)


def score_table(contenders: Sequence[Contender]) -> Table:
    """The best figure of a row is bold, if it is the only one."""
    rows: list[list[str | Cell]] = []
    for name in in_usual_order(contenders[0].scores):
        texts = [each.cell(name) for each in contenders]
        choose = max if score_called(name).higher_is_better else min
        best = choose(
            (each for each in contenders if name in each.scores), key=lambda each: each.scores[name]
        )
        tops = [text.split()[:1] == best.cell(name).split()[:1] for text in texts]
        marks = [top and sum(tops) == 1 < sum(map(bool, texts)) for top in tops]
        rows.append(
            [score_called(name).heading, *(Cell(a, "better" if b else "") for a, b in zip(texts, marks))]
        )
    return Table(["", "this model", *(each.name for each in contenders[1:])], rows)


def scores_section(found: Evaluation) -> Section:
    scored, notes = [each for each in found.contenders if each.scores], [found.protocol]
    if found.intervals:
        notes.append("The brackets hold 95% intervals.")
    if found.baseline.scores:
        notes.append("The best figure is bold.")
    elif scored:
        notes.append(f"There is no {found.baseline.name} beside it: {found.baseline.skipped}.")
    table = found.predictions
    table = table[table["repeat"] == 1] if "repeat" in table else table
    table = table[table["weight"] > 0] if "weight" in table else table
    table = table.sample(_MOST_POINTS, random_state=0) if len(table) > _MOST_POINTS else table
    called = "Fitted" if found.plan is None else "The new samples'" if found.prefit else "Held-out"
    blocks = [*([score_table(scored)] if found.scores else []), Text(" ".join(notes), "note")]
    blocks += DETAILS.get(found.study.outcome.kind, _other)(found, table, called)
    heading = "Fitted values" if found.plan is None else "External validation" if found.prefit else None
    return Section(heading or "Held-out scores", [*blocks, *_by_group(found.by_group)])


def _numbers(found: Evaluation, table: pd.DataFrame, called: str) -> Iterator[Block]:
    pair = table["observed"], table["prediction"]
    caption = f"{called} predictions against the observed values, which are equal on the dashed line."
    errors = "The errors. A bend or a funnel means that the model misses the shape or the spread."
    yield Row(
        [
            Picture.of("predictions", plot.predicted_vs_observed(*pair), caption),
            Picture.of("residuals", plot.residuals(*pair), errors),
        ]
    )


def _other(found: Evaluation, table: pd.DataFrame, called: str) -> Iterator[Block]:
    """Of a kind of outcome that the user defined, only a plot of its numbers can be drawn."""
    if {"observed", "prediction"} <= set(table.select_dtypes("number")):
        figure = plot.predicted_vs_observed(table["observed"], table["prediction"])
        yield Row([Picture.of("predictions", figure, f"{called} predictions against the observed values.")])


def _classes(found: Evaluation, table: pd.DataFrame, called: str) -> Iterator[Block]:
    outcome: Any = found.study.outcome
    classes, y, weights = outcome.classes, table["observed"].to_numpy(), table.get("weight")
    scores = outcome.output({name: table[name].to_numpy() for name in table if name.startswith("score")})
    if outcome.is_binary:
        chosen = classes[outcome.positive]
        ranking = table.get("centred_score", table["score"]) * (2 * outcome.positive - 1)
        curves, reading = {str(chosen): (y == chosen, ranking)}, f"Above 0 the model says class {classes[1]}."
        aim = f"with {chosen} as the positive class"
    else:
        curves = {str(name): (y == name, column) for name, column in zip(classes, scores.T)}
        aim, reading = "of each class against the rest", "Above 0 the model is right."
    pictures = []
    if curves := {name: pair for name, pair in curves.items() if 0 < pair[0].sum() < len(y)}:
        pooled = "" if found.prefit or found.plan is None else ", over all folds together"
        pictures.append(Picture.of("roc", plot.roc_curve(curves, weights), f"The ROC curve {aim}{pooled}."))
    if (shares := outcome.stacked(table, "probability")) is not None:
        if outcome.is_binary:
            hits, claimed, what = y == chosen, shares[:, outcome.positive], f"the probability of {chosen}"
        else:
            hits, claimed, what = y == classes[shares.argmax(1)], shares.max(1), "the likeliest class"
        caption = f"Calibration of {what}, with 95% intervals. The dashed line is perfect."
        pictures.append(Picture.of("calibration", plot.calibration_curve(hits, claimed), caption))
        if outcome.is_binary and found.plan is not None:
            pictures.append(_decision_curve(table, chosen, claimed))
    strips = plot.scores_by_class(y, scores[:, 0] if outcome.is_binary else scores.clip(-1e3), classes)
    pictures.append(Picture.of("predictions", strips, f"{called} scores by class, with medians. {reading}"))
    yield Row(pictures, least=290 if len(pictures) < 4 else 215)
    yield _confusion(
        y, table["prediction"].to_numpy(), classes, outcome.positive if outcome.is_binary else None
    )


def _decision_curve(table: pd.DataFrame, positive: object, probabilities: np.ndarray) -> Picture:
    curves = {"this model": probabilities}
    if (alone := f"covariates_alone_probability_{positive}") in table:
        curves["covariates alone"] = table[alone].to_numpy()
    figure = plot.decision_curve(table["observed"] == positive, curves, table.get("weight"))
    caption = (
        f"The decision curve: the net benefit of acting where the probability of {positive} reaches a "
        "threshold. It holds for a population with this study's share of that class."
    )
    return Picture.of("decision_curve", figure, caption)


def _ordered(found: Evaluation, table: pd.DataFrame, called: str) -> Iterator[Block]:
    outcome: Any = found.study.outcome
    y, middle = table["observed"].to_numpy(), len(outcome.classes) // 2
    above = np.isin(y, outcome.classes[middle:])
    claimed = outcome.stacked(table, "probability")[:, middle:].sum(1)
    caption = f"Calibration of the chance of {outcome.classes[middle]} or more, with 95% intervals."
    strips = plot.scores_by_class(y, table["score"], outcome.classes)
    pictures = [Picture.of("predictions", strips, f"{called} scores by grade, with medians.")]
    yield Row([*pictures, Picture.of("calibration", plot.calibration_curve(above, claimed), caption)])
    yield _confusion(y, table["prediction"].to_numpy(), outcome.classes, None)


def _survival(found: Evaluation, table: pd.DataFrame, called: str) -> Iterator[Block]:
    time, event, horizon = table["observed"], table["event"], getattr(found.study.outcome, "horizon", 0)
    caption = f"Kaplan–Meier curves of the thirds by {called.lower()} risk."
    pictures = [Picture.of("predictions", plot.survival_curves(time, event, table["prediction"]), caption)]
    if "survival" in table:
        figure = plot.survival_calibration(time, event, table["survival"], horizon)
        caption = f"Calibration of the chance of no event by {horizon:.4g}, the median time of an event."
        pictures.append(Picture.of("calibration", figure, caption))
    yield Row(pictures)


def _several(found: Evaluation, table: pd.DataFrame, called: str) -> Iterator[Block]:
    outcome: Any = found.study.outcome
    observed = table[[f"observed_{name}" for name in outcome.names]].to_numpy()
    predicted = outcome.output(table)
    known, scale = np.isfinite(observed), (np.nanmean(observed, 0), np.nanstd(observed, 0).clip(1e-300))
    scores = r2(np.nan_to_num(observed.T), 1.0 * known.T, predicted.T)
    shown = np.flatnonzero(known)[:: 1 + known.sum() // _MOST_POINTS]
    figure = plot.predicted_vs_observed(
        *(((each - scale[0]) / scale[1]).ravel()[shown] for each in (observed, predicted))
    )
    rows = [
        [outcome.names[at], f"{known[:, at].sum():,}", f"{scores[at]:z.3f}"] for at in np.argsort(-scores)
    ]
    rows = rows if len(rows) <= _MOST_CLASSES else [*rows[:6], ["…", "", ""], *rows[-5:]]
    picture = Picture.of(
        "predictions", figure, f"{called} predictions of all the outcomes, each standardised."
    )
    yield Row([Table(["outcome", "samples", "R²"], rows, compact=True), picture])


def _confusion(y: np.ndarray, predicted: np.ndarray, classes: np.ndarray, positive: int | None) -> Block:
    counts = (y == classes[:, None]).astype(np.int64) @ (predicted == classes[:, None]).T
    wide, rows = len(classes) > _MOST_CLASSES, []
    for place, (name, row) in enumerate(zip(classes, counts)):
        others = np.delete(counts, place, 0)
        rates = [(row[place], row.sum()), (others.sum() - others[:, place].sum(), others.sum())]
        cells = [Cell(f"{count:,}", "better" if at == place else "") for at, count in enumerate(row)]
        rows.append(
            [
                Cell(str(name), badge="positive" * (place == positive)),
                *([f"{row.sum():,}"] if wide else cells),
                *(f"{part / whole:.0%}" if whole else "" for part, whole in rates),
            ]
        )
    header = ["true class", *(["samples"] if wide else [f"predicted {name}" for name in classes])]
    table = Table([*header, "sensitivity", "specificity"], rows, compact=True)
    return Stack([Heading("Confusion matrix", "counts of samples; each class against the rest"), table])


def _by_group(table: pd.DataFrame) -> list[Block]:
    if len(table) < 2:
        return []
    names = [name for name in _BY_GROUP if name in table] or list(table.columns[2:3])
    rows = [
        [site["group"], f"{site['samples']:,}", *(_site_cell(site, name) for name in names)]
        for site in table.to_dict("records")
    ]
    header = ["", "samples", *(score_called(name).heading for name in names)]
    return [
        Heading("By site or group", "each scored on its own, with 95% intervals"),
        Table(header, rows, compact=True),
    ]


def _site_cell(site: dict[str, float], name: str) -> str | Cell:
    if np.isnan(site[name]):
        return ""
    lower, upper = (site.get(f"{name}_{end}", np.nan) for end in ("lower", "upper"))
    return Cell(f"{site[name]:z.3g}", note="" if np.isnan(lower) else f"({lower:z.2g} to {upper:z.2g})")


DETAILS: dict[str, Callable[[Evaluation, pd.DataFrame, str], Iterator[Block]]] = {
    "numbers": _numbers,
    "classes": _classes,
    "ordered": _ordered,
    "survival": _survival,
    "several": _several,
}

"""The page of an evaluation within subjects: each one's score, and the test across them."""

import numpy as np
from matplotlib.figure import Figure

from tensorreg.evaluation.subjects.within import WithinEvaluation
from tensorreg.outcomes.scores import score_called
from tensorreg.plot.style import BLUE, GREY, WIDTH, annotate, label_entries, new_figure
from tensorreg.report.common import answer_section, methods_section, run_section, warnings_section
from tensorreg.report.entries.section import entries_section
from tensorreg.report.page import Folded, Page, Picture, Section, Table
from tensorreg.report.reading import Reading
from tensorreg.report.words import signed


def within_page(found: WithinEvaluation, reading: Reading) -> Page:
    reading = reading.facing(found.study.outcome)
    subtitle = f"{found.study.n:,} samples of {found.study.units.max() + 1:,} subjects"
    return Page(
        f"{found.model_name} within each subject",
        f"{reading.source} · {subtitle}" if reading.source else subtitle,
        [
            answer_section(found.verdict, found.text, doubt=found.pvalue > 0.05),
            warnings_section(found.warnings),
            _subjects_section(found),
            entries_section(found.study, reading, found.study.outcome.rises(found.target_name)),
            methods_section(within_methods(found, reading)),
            run_section(reading.record),
        ],
    )


def within_methods(found: WithinEvaluation, reading: Reading) -> str:
    whole = int((found.subjects["runs"] > 0).sum())
    rival = (
        "the better of chance and a model of the covariates alone"
        if found.study.covariates.count
        else "chance"
    )
    runs = f", with runs kept whole in {whole} of the subjects" if whole else ""
    if unbroken := int((found.subjects["folds"] == "stretches").sum()):
        runs += f", with unbroken stretches as the folds in {unbroken} of the subjects"
    entries = "" if reading.entries is None else f" {reading.entries.describe()}"
    return (
        f"A {found.model_name} was fitted and tuned separately for each of {len(found.subjects)} subjects, "
        f"and scored by cross-validation among that subject's samples{runs}. The gains in "
        f"{score_called(found.score_name).called} over {rival} were tested across the subjects by flipping "
        f"their signs, one-sided.{entries}"
    )


def _subjects_section(found: WithinEvaluation) -> Section:
    heading = score_called(found.score_name).heading
    rows = [
        [
            row["subject"],
            f"{row['runs']} runs" if row["runs"] else row["folds"],
            f"{row['samples']:,}",
            f"{row['score']:z.3f}",
            f"{row['reference']:z.3f}",
            signed(row["gain"], ".3f"),
        ]
        for row in found.subjects.to_dict("records")
    ]
    caption = "Each subject's held-out score. Grey marks what is reached without X, and the line is the mean."
    table = Table(["subject", "folds", "samples", heading, "without X", "gain"], rows, labels=2, compact=True)
    return Section(
        "Each subject",
        [Picture.of("subjects", _scores(found, heading), caption), Folded([table], "As a table")],
    )


def _scores(found: WithinEvaluation, heading: str) -> Figure:
    table = found.subjects.sort_values("score")
    places = np.arange(len(table))
    width = min(WIDTH, 3 + 0.2 * len(table))
    figure, [[ax]] = new_figure(size=(width, 3.2))
    ax.vlines(places, table["reference"], table["score"], GREY, linewidth=0.8)
    ax.scatter(places, table["reference"], 60, GREY, marker="_")
    ax.scatter(places, table["score"], 22, BLUE, zorder=3)
    ax.axhline(table["score"].mean(), color=BLUE, linewidth=0.8)
    label_entries(ax.xaxis, table["subject"].to_numpy(), np.ones(len(table)), width - 1)
    annotate(ax, x="subject", y=heading)
    return figure

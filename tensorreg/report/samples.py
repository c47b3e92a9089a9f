"""What a decomposition says of its samples: which lie apart, and what their scores go with."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from tensorreg.plot.style import BLUE, ORANGE, PLAIN, annotate, new_figure, new_panels, shown
from tensorreg.report.page import Block, Cell, Picture, Row, Section, Table, Text
from tensorreg.report.words import number

_MOST_LEVELS, _MOST_ROWS, _MOST_DRAWN = 12, 12, 6


def influence_section(samples: pd.DataFrame) -> Section:
    """`samples` has the columns `sample`, `leverage`, `residual` and `set_aside`."""
    figure, [[ax]] = new_figure()
    colours = np.where(samples["set_aside"], ORANGE, BLUE).tolist()
    ax.scatter(samples["leverage"], samples["residual"], 16, colours, linewidths=0)
    annotate(ax, x="leverage", y="residual (root mean square)")
    weight = samples["leverage"] * samples["residual"].fillna(0) ** 2
    order = samples.assign(weight=weight).sort_values(["set_aside", "weight"], ascending=False)
    leading = order.head(max(5, int(samples["set_aside"].sum()))).head(_MOST_ROWS)
    for row in leading.head(5).dropna().itertuples():
        ax.annotate(
            shown(row.sample, 12),
            (row.leverage, row.residual),
            (4, 2),
            textcoords="offset points",
            fontsize=8,
            **PLAIN,
        )
    rows: list[list[str | Cell]] = [
        [Cell(str(row.sample), note="set aside" * row.set_aside), f"{row.leverage:.2f}", number(row.residual)]
        for row in leading.itertuples()
    ]
    caption = "An outlier lies high, or far to the right. Those in orange had no part in the loadings."
    blocks = [Picture.of("samples", figure, caption), Table(["sample", "leverage", "residual"], rows)]
    return Section("Outlying samples", [Row(blocks)], note="samples.csv has them all")


@dataclass(frozen=True)
class _Relation:
    column: str
    component: int
    values: np.ndarray
    scores: np.ndarray
    measure: str
    pvalue: float


def _relations(scores: np.ndarray, columns: Mapping[str, np.ndarray]) -> Iterator[_Relation]:
    for name, column in columns.items():
        numeric = column.dtype.kind in "fiub"
        known = np.isfinite(column) if numeric else column != ""
        values, levels = column[known], np.unique(column[known])
        if (
            len(values) < 4
            or len(levels) < 2
            or not (numeric or len(levels) <= min(_MOST_LEVELS, len(values) / 2))
        ):
            continue
        for component, own in enumerate(scores[known].T):
            if np.ptp(own) == 0:
                continue
            if numeric:
                size, pvalue = stats.spearmanr(values, own)
            else:
                size, pvalue = stats.kruskal(*(own[values == level] for level in levels))
            measure = f"correlation {size:z.2f}" if numeric else f"share {size / (len(own) - 1):.2f}"
            yield _Relation(name, component + 1, values, own, measure, float(pvalue))


def relations_section(
    scores: np.ndarray, columns: Mapping[str, np.ndarray], independent: bool
) -> Section | None:
    """Rank tests of each component's scores against each column. They need `independent` samples."""
    found = sorted(_relations(scores, columns), key=lambda each: each.pvalue)
    if not found:
        return None
    holm = np.maximum.accumulate([each.pvalue * (len(found) - at) for at, each in enumerate(found)]).clip(
        0, 1
    )
    rows = [
        [each.column, str(each.component), each.measure, *[f"{pvalue:.2g}"] * independent]
        for each, pvalue in zip(found[:_MOST_ROWS], holm)
    ]
    note = (
        "Spearman's correlation for numbers; for categories, the share of the ranks' variance between them. "
    )
    note += (
        f"The p-values are corrected by Holm's method for all {len(found)} pairs, and adjust for "
        "nothing else."
        if independent
        else "Some samples share a subject or group, so there are no p-values."
    )
    table = Table(["column", "component", "relation", *["p"] * independent], rows, labels=3)
    return Section(
        "Scores against the samples' table", [table, Text(note, "note"), _draw(found[:_MOST_DRAWN])]
    )


def _draw(relations: list[_Relation]) -> Block:
    figure, axes = new_panels(len(relations), 3, 2.5)
    for ax, each in zip(axes, relations):
        at = each.values
        if at.dtype.kind not in "fiub":
            levels, codes = np.unique(at, return_inverse=True)
            at = codes + np.linspace(-0.15, 0.15, len(codes))
            ax.set_xticks(
                range(len(levels)),
                [shown(level, 10) for level in levels],
                rotation=45 * (len(levels) > 3),
                **PLAIN,
            )
        ax.scatter(at, each.scores, 12, BLUE, linewidths=0)
        annotate(ax, x=each.column, y=f"component {each.component}")
    return Picture.of("relations", figure, "The strongest relations. Even noise has some that are strongest.")

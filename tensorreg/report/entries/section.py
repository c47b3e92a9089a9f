"""The section on which entries, regions or clusters go with the target."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tensorreg.inference.clusters.neighbours import Layout
from tensorreg.inference.entries import LEVEL, EntryTest
from tensorreg.report.entries.figures import statistic_name, tested_pictures
from tensorreg.report.page import Block, Cell, Section, Table, Text
from tensorreg.report.reading import Reading
from tensorreg.report.words import MOST_LISTED, listed, number, signed
from tensorreg.study.study import Study

_MOST_SPANNED = 8  # channels or nodes that a row names
_CAUTIONS = {
    "regions": "A region's p-value is that of its mean, and says nothing of any one entry in it.",
    "clusters": "A cluster's p-value says nothing of any one entry in it, nor of where the effect ends.",
}


def entries_section(study: Study, reading: Reading, rises: str) -> Section | None:
    """`rises` says what a positive statistic goes with."""
    test: EntryTest | None = reading.entries
    if test is None:
        return None
    array = study.single_array("A test of the entries")
    if test.statistics.shape != array.shape[1:]:
        raise ValueError(
            f"entries is a test of samples of shape {test.statistics.shape}, not {array.shape[1:]}."
        )
    found, total = test.count()
    blocks: list[Block] = [
        Text(
            f"{found:,} of {total:,} {test.unit} do, at a family-wise error of {LEVEL}. {test.describe()} "
            "The test uses no model. A weight says instead what an entry adds beside all the others, so the "
            "two can differ."
        )
    ]
    if found:
        blocks += tested_pictures(test, array, reading, rises)
    blocks += _tables(test, Layout.of(array))
    if test.unit in _CAUTIONS:
        blocks.append(Text(_CAUTIONS[test.unit], "note"))
    return Section(f"Which {test.unit} go with the target", blocks)


def _tables(test: EntryTest, layout: Layout) -> Iterator[Block]:
    name = statistic_name(test)
    if test.regions is not None:
        best = test.regions.sort_values("statistic", key=np.abs, ascending=False).head(MOST_LISTED)
        rows = [
            [row["region"], f"{row['entries']:,}", signed(row["statistic"]), _pvalue(row["pvalue"])]
            for row in best.to_dict("records")
        ]
        yield Table(["region", "entries", f"{name} of its mean", "family-wise p"], rows, compact=True)
    elif test.clusters is not None and len(test.clusters):
        # The first clusters that fall short show how near they came.
        count = min(2 * MOST_LISTED, max(3, int((test.clusters["pvalue"] <= LEVEL).sum())))
        yield _cluster_table(test.clusters.head(count), test, layout)
        if len(test.clusters) > count:
            yield Text(f"These are the first {count} of {len(test.clusters):,} clusters.", "note")


def _cluster_table(clusters: pd.DataFrame, test: EntryTest, layout: Layout) -> Table:
    words: dict[str, list[str | Cell]] = {"cluster": [str(cluster) for cluster in clusters["cluster"]]}
    if layout.is_scan:
        words["peak x, y, z (mm)"] = [
            ", ".join(f"{at:z.0f}" for at in place) for place in clusters[[*"xyz"]].to_numpy()
        ]
    if peaks := [column for column in clusters.columns if column.startswith("peak_")]:
        heading = " × ".join(column.removeprefix("peak_") for column in peaks)
        words[f"peak {heading}"] = [" × ".join(labels) for labels in clusters[peaks].to_numpy()]
    for column in (column for column in clusters.columns if column.startswith("span_")):
        words[f"spans {column.removeprefix('span_')}"] = [
            listed(text.split(", "), _MOST_SPANNED) for text in clusters[column]
        ]
    if "regions" in clusters:
        words["regions"] = clusters["regions"].tolist()
    numbers: dict[str, list[str | Cell]] = {
        "edges" if "span_nodes" in clusters else "entries": [f"{size:,}" for size in clusters["size"]]
    }
    if layout.is_scan:
        numbers["volume (mm³)"] = [number(volume) for volume in clusters["volume"]]
    numbers[f"peak {statistic_name(test)}"] = [signed(peak) for peak in clusters["peak"]]
    numbers["smallest p" if test.statistic == "tfce" else "family-wise p"] = list(
        map(_pvalue, clusters["pvalue"])
    )
    return Table([*words, *numbers], list(zip(*words.values(), *numbers.values())), len(words), compact=True)


def _pvalue(pvalue: float) -> Cell:
    return Cell(f"{pvalue:.3g}", "better" if pvalue <= LEVEL else "quiet")

"""The sections and tables that every kind of page has."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tensorreg.plot.modes import Mode
from tensorreg.report.page import Bullets, Cell, Row, Section, Table, Text
from tensorreg.report.words import listed, signed

LEADING_ENTRIES = 6


def answer_section(verdict: str, sentences: Sequence[str], doubt: bool = False) -> Section:
    return Section(verdict, [Bullets(sentences)], style="doubt" if doubt else "answer")


def warnings_section(messages: Sequence[str]) -> Section | None:
    return Section("Warnings", [Bullets(messages)], style="warnings") if messages else None


def methods_section(paragraph: str) -> Section:
    return Section("Methods", [Text(paragraph)], note="a paragraph to adapt for a paper")


def run_section(record: Mapping[str, Any] | None) -> Section | None:
    """`record` is the content of the runner's `metrics.json`, or None outside the runner."""
    if record is None:
        return None
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    facts = (
        f"Run in {Path.cwd()} with seed {record['seed']} on {record['device']}, in {record['seconds']:.0f} s."
    )
    return Section(
        "To repeat this run", [Text(record["command"], "code"), Text(f"{facts} {versions}.", "note")]
    )


def mode_facts(
    names: Sequence[str], sizes: Sequence[int], labels: Sequence[np.ndarray | None]
) -> dict[str, str]:
    """A line for each mode of a sample, for a table of `Facts`."""
    facts = {}
    for place, (name, size, known) in enumerate(zip(names, sizes, labels), 1):
        named = "" if name == f"mode {place}" else f"{name}, "
        facts[f"Mode {place}"] = f"{named}{size:,} entries" + (
            "" if known is None else f": {listed(known, 8)}"
        )
    return facts


def leading_entries(modes: Sequence[Mode], column: int, stable: Sequence[np.ndarray] | None = None) -> Row:
    """A table for each mode, of the largest entries of one component. `stable` marks each mode's entries."""
    marks = [np.zeros(len(mode.factor), bool) for mode in modes] if stable is None else stable
    tables = [_mode_table(mode, column, marked) for mode, marked in zip(modes, marks)]
    return Row(tables, least=220 if modes[0].lower is None else 300)


def _mode_table(mode: Mode, column: int, stable: np.ndarray) -> Table:
    values, rows = mode.factor[:, column], []
    used = np.count_nonzero(values)
    for index in np.argsort(-np.abs(values), kind="stable")[: min(used, LEADING_ENTRIES)]:
        label = Cell(
            str(index if mode.labels is None else mode.labels[index]), badge="stable" * bool(stable[index])
        )
        rows.append([label, signed(values[index], ".2f" if abs(values[index]) >= 0.01 else ".1g")])
        if mode.lower is not None and mode.upper is not None:
            rows[-1].append(
                Cell(f"{mode.lower[index, column]:z.2f} to {mode.upper[index, column]:z.2f}", "quiet")
            )
    name = Cell(mode.name, note=f"{used} of {len(values)} non-zero" if used < len(values) else "")
    return Table([name, "weight", *["interval"] * (mode.lower is not None)], rows, compact=True)

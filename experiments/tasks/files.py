"""The tables and arrays of a run's folder."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.data import Dataset
from tensorreg.estimator.base import final_step
from tensorreg.evaluation.result import Evaluation
from tensorreg.inference.entries import EntryTest
from tensorreg.io.writers import as_image, image_suffix, write_csv, write_image
from tensorreg.plot.modes import component_classes, read_modes
from tensorreg.report.reading import Reading
from tensorreg.runtime.atomic import atomic_path


def write_supervised(
    found: Evaluation, reading: Reading, pattern: np.ndarray | None, data: Dataset, folder: Path
) -> None:
    write_evaluation(found, folder)
    reading = reading.facing(found.study.outcome)
    if (test := reading.entries) is not None:
        write_entry_test(test, data, folder)
    if pattern is None:
        return
    model = reading.shown(final_step(found.model))
    write_csv(factor_table(model, reading.intervals), folder / "factors.csv")
    _write_map(model.coef_, "coef", data, folder)
    _write_map(0 - pattern if reading.is_turned else pattern, "pattern", data, folder)
    if reading.stability is not None:
        write_csv(_stability_table(reading.stability, data), folder / "stability.csv")


def write_entry_test(test: EntryTest, data: Dataset, folder: Path) -> None:
    """A region's or a cluster's p-value goes into files of its own, as it is not that of its entries."""
    _write_map(test.statistics, "entry_statistics", data, folder)
    _write_map(test.pvalues, "entry_pvalues", data, folder, image=False)
    _write_map(-np.log10(test.pvalues), "entry_log10p", data, folder, array=False)
    if test.enhanced is not None:
        _write_map(test.enhanced, "entry_tfce", data, folder)
    for name, table in (("region", test.regions), ("cluster", test.clusters)):
        if table is not None and test.membership is not None:
            write_csv(table, folder / f"{name}s.csv")
            _write_map(test.membership, f"{name}_numbers", data, folder)
            if test.unit != "entries":
                _write_map(-np.log10(test.unit_pvalues), f"{name}_log10p", data, folder, array=False)


def _write_map(
    values: np.ndarray, name: str, data: Dataset, folder: Path, array: bool = True, image: bool = True
) -> None:
    if array:
        _write_array(values, folder / f"{name}.npy")
    if image and (suffix := image_suffix(data.space)):
        write_image(as_image(values, data.space, per_block=name == "coef"), folder / f"{name}{suffix}")


def write_evaluation(found: Evaluation, folder: Path) -> None:
    write_csv(found.predictions, folder / "predictions.csv")
    if found.folds is not None:
        write_csv(found.folds, folder / "folds.csv")
    if len(found.by_group):
        write_csv(found.by_group, folder / "groups.csv")
    if (test := found.permutation_test) is not None:
        table = pd.DataFrame({"permutation": np.add(test.numbers, 1), "score": test.null_scores})
        write_csv(table, folder / "permutations.csv")


def _write_array(array: Any, path: Path) -> None:
    with atomic_path(path) as temporary:
        np.save(temporary, array)


def _stability_table(result: Any, data: Dataset) -> pd.DataFrame:
    parts = []
    for name, labels, shares, stable in zip(
        data.mode_names, data.mode_labels, result.frequencies, result.selected
    ):
        index = np.arange(len(shares))
        named = {"mode": name, "index": index, "label": index if labels is None else labels}
        parts.append(pd.DataFrame(named | {"frequency": shares, "stable": stable}))
    return pd.concat(parts)


def factor_table(model: Any, intervals: Any = None) -> pd.DataFrame:
    """A row for each entry of each mode of each component."""
    weights = model.weights_ if intervals is None else intervals.weights
    classes, parts = component_classes(model, intervals), []
    for mode in read_modes(model, intervals):
        column, index = np.divmod(np.arange(mode.factor.size), len(mode.factor))
        part = {"component": column + 1} | ({} if classes is None else {"class": classes[column]})
        part |= {
            "component_weight": weights[column],
            "mode": np.full(len(index), mode.name, dtype=object),
            "index": index,
            "label": index if mode.labels is None else mode.labels[index],
        }
        values = {"value": mode.factor, "lower": mode.lower, "upper": mode.upper, "frequency": mode.frequency}
        part |= {name: array[index, column] for name, array in values.items() if array is not None}
        parts.append(pd.DataFrame(part))
    return pd.concat(parts).sort_values("component", kind="stable")

"""data=several: arrays of the same subjects, each from a source of its own."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from experiments.data.variables import Coding
from tensorreg.datasets.dataset import Dataset
from tensorreg.io.labelled import LabelledArray
from tensorreg.study.ids import match_ids

_PER_SAMPLE = ("y", "covariates", "categories", "groups", "sample_weight", "offset", "event", "order")


def load_several(config: Mapping[str, Any], coding: Coding | None, load: Callable[..., Dataset]) -> Dataset:
    """Each source has the keys of its own `name`, by default file, beside those that all of them share."""
    sources = config["arrays"]
    if (
        not isinstance(sources, Mapping)
        or not sources
        or not all(isinstance(s, Mapping) for s in sources.values())
    ):
        raise ValueError(
            "data=several needs data.arrays, such as {genes:{x:genes.npy},scans:{name:images,x:scans}}."
        )
    if coding is not None and not set(sources) <= set(coding.get("arrays") or sources):
        raise ValueError(f"The model was fitted to the arrays {list(coding['arrays'])}; got {list(sources)}.")
    shared = {key: value for key, value in config.items() if key != "arrays"}

    def read(name: str, known: Coding | None) -> Dataset:
        with warnings.catch_warnings():
            # A subject without this array may have another.
            warnings.filterwarnings("ignore", ".* have no sample and are left out")
            try:
                return load({**shared, "name": "file", **sources[name]}, coding=known)
            except ValueError as error:
                raise ValueError(f"In the array {name!r}: {error}") from error

    parts = {name: read(name, coding and (coding.get("arrays", {}).get(name) or coding)) for name in sources}
    fullest = max(parts.values(), key=lambda part: len(part.X))
    for name, part in parts.items():
        if part.coding["covariates"] != fullest.coding["covariates"] and coding is None:
            again = read(name, {"covariates": fullest.coding["covariates"]})
            parts[name] = replace(
                part,
                covariates=again.covariates,
                coding=part.coding | {"covariates": fullest.coding["covariates"]},
            )
    arrays = _paired_arrays(parts)
    first = next(iter(arrays.values()))
    ids = np.asarray(first.labels[0])
    rows = {
        name: match_ids(ids, part.sample_ids) if _goes_by_ids(part, parts) else np.arange(len(ids))
        for name, part in parts.items()
    }
    columns: dict[str, Any] = {key: _one_column(key, parts, rows, ids) for key in _PER_SAMPLE}
    known: dict[str, Any] = {
        "covariate_names": fullest.covariate_names,
        "name": " + ".join(parts),
        "coding": fullest.coding | {"arrays": {name: part.coding for name, part in parts.items()}},
        "has_ids": any(part.has_ids for part in parts.values()),
    }
    return replace(
        next(iter(parts.values())), X=first.values, sample_ids=ids, arrays=arrays, **columns, **known
    )


def _goes_by_ids(part: Dataset, parts: dict[str, Dataset]) -> bool:
    """If no array has ids, the numbers of their rows serve, since incomplete rows may have been dropped."""
    return part.has_ids or not any(other.has_ids for other in parts.values())


def _paired_arrays(parts: dict[str, Dataset]) -> dict[str, LabelledArray]:
    """The arrays with the same samples in the same order, by the library's rule."""
    from tensorreg.study.matching import leading_array, pair_rows  # torch is slow to import

    if len({len(part.X) for part in parts.values()}) > 1 and not all(part.has_ids for part in parts.values()):
        raise ValueError("The arrays differ in their number of samples, so each needs ids: set data.id.")
    arrays = {
        name: part.labelled() if _goes_by_ids(part, parts) else _with_ids(part.labelled(), None)
        for name, part in parts.items()
    }
    arrays = pair_rows(arrays, {}).arrays
    ids = leading_array(arrays).labels[0]
    return {name: _with_ids(array, ids) for name, array in arrays.items()}


def _with_ids(array: LabelledArray, ids: np.ndarray | None) -> LabelledArray:
    return replace(array, labels=[ids, *array.labels[1:]])


def _one_column(
    key: str, parts: dict[str, Dataset], rows: dict[str, np.ndarray], ids: np.ndarray
) -> np.ndarray | None:
    """What is known of each sample. Every array was given it separately, and they must all agree."""
    columns = {name: getattr(part, key) for name, part in parts.items()}
    if any(column is None for column in columns.values()):
        return None
    starts = np.cumsum([0, *(len(column) for column in columns.values())])
    positions = np.array(list(rows.values()))
    holders = (positions >= 0).argmax(0)
    merged = np.concatenate(list(columns.values()))[starts[holders] + positions[holders, np.arange(len(ids))]]
    for name, column in columns.items():
        has = np.flatnonzero(rows[name] >= 0)
        ours = merged[has].reshape(len(has), -1)
        theirs = column[rows[name][has]].reshape(len(has), -1)
        is_gap = (ours != ours) & (theirs != theirs)
        for sample in has[((ours != theirs) & ~is_gap).any(1)][:1]:
            raise ValueError(
                f"The arrays {list(parts)[holders[sample]]!r} and {name!r} were paired with different "
                f"values of {key} for the sample {str(ids[sample])!r}. Something without ids is paired by "
                "position, while the inputs with ids list the samples in different orders. Give ids to every "
                "array, and to the table of the target."
            )
    return merged

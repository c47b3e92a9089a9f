"""data=several: arrays of the same subjects, each from a source of its own."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from experiments.data.variables import Coding
from tensorreg.datasets.dataset import Dataset
from tensorreg.study.ids import match_ids

_PER_SAMPLE = ("y", "covariates", "categories", "groups", "sample_weight", "offset", "event")


def load_several(config: Mapping[str, Any], coding: Coding | None, load: Callable[..., Dataset]) -> Dataset:
    """Each source has the keys of its own `name`, by default file, beside those that all of them share."""
    from tensorreg.models.ensemble.arrays import aligned_arrays  # torch is slow to import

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

    def read(name: str, own: Coding | None) -> Dataset:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", ".* have no sample and are left out"
            )  # they may have another array
            try:
                return load({**shared, "name": "file", **sources[name]}, coding=own)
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
    if len({len(part.X) for part in parts.values()}) > 1 and any(
        part.coding.get("id") is None and part.sample_ids[0] == "0" for part in parts.values()
    ):
        raise ValueError("The arrays differ in their number of samples, so each needs ids: set data.id.")
    arrays = aligned_arrays({name: part.labelled() for name, part in parts.items()})
    first = next(iter(arrays.values()))
    ids = first.labels[0]
    rows = np.array([match_ids(ids, part.sample_ids) for part in parts.values()])
    starts, holder = np.cumsum([0, *(len(part.X) for part in parts.values())]), (rows >= 0).argmax(0)
    places = starts[holder] + rows[holder, np.arange(len(ids))]
    columns: dict[str, Any] = {
        key: np.concatenate(found)[places] if all(each is not None for each in found) else None
        for key in _PER_SAMPLE
        for found in [[getattr(part, key) for part in parts.values()]]
    }
    own = {"arrays": {name: part.coding for name, part in parts.items()}}
    known: dict[str, Any] = {
        "covariate_names": fullest.covariate_names,
        "name": " + ".join(parts),
        "coding": fullest.coding | own,
    }
    return replace(
        next(iter(parts.values())), X=first.values, sample_ids=ids, arrays=arrays, **columns, **known
    )

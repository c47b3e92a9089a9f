"""HDF5 files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tensorreg.io.codes import DECLARING, decoded
from tensorreg.io.contents import Group, Item, held_array, stored_array
from tensorreg.io.files import reading, require
from tensorreg.labels.names import as_labels
from tensorreg.runtime.memory import budget


def open_hdf5(path: Path) -> Group:
    h5py = require("h5py", "hdf5")
    parts: dict[str, Item | Group] = {}

    def visit(name: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        if h5py.check_string_dtype(node.dtype):
            item = held_array(as_labels(np.ravel(node[()])).reshape(node.shape))
        else:
            item = dataset_item(path, node)
        names, labels = _dimensions(node)
        labelled = replace(item, read=lambda: replace(item.read(), names=names, labels=labels))
        parts[name] = replace(labelled, is_member=node.is_scale)

    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        file.visititems(visit)
    return Group(parts)


def _dimensions(dataset: Any) -> tuple[list[str | None], list[np.ndarray | None]]:
    """The names and labels of the axes, from dimension scales as h5py, netCDF and xarray write them."""
    names: list[str | None] = []
    labels: list[np.ndarray | None] = []
    for axis, size in zip(dataset.dims, dataset.shape):
        scale = axis[0] if len(axis) else None
        names.append(axis.label or (None if scale is None else scale.name.rpartition("/")[2]))
        # netCDF leaves an empty scale for an axis without coordinates.
        has_labels = scale is not None and scale.shape == (size,) and scale.id.get_storage_size()
        labels.append(as_labels(decoded(axis[0][()], _declared(axis[0]))) if has_labels else None)
    return names, labels


def _declared(dataset: Any) -> dict[str, Any]:
    """Its attributes about its values. HDF5's own fill value counts unless it is the default, 0."""
    if dataset.dtype.kind not in "iuf":
        return {}
    found = {"_FillValue": dataset.fillvalue} if dataset.fillvalue else {}
    found |= {key: dataset.attrs[key] for key in DECLARING if key in dataset.attrs}
    return {key: value for key, value in found.items() if np.all(value == value)}  # NaN says nothing


def dataset_item(path: Path, dataset: Any, reverse: bool = False) -> Item:
    """A dataset, memory-mapped if it is large and stored in one piece. `reverse` reverses its axes."""
    name, step = dataset.name, -1 if reverse else 1
    declared = _declared(dataset)
    is_large = dataset.nbytes > budget() and dataset.dtype.kind in "iuf"
    offset = dataset.id.get_offset() if is_large and not declared else None
    if offset is not None:
        mapped = np.memmap(path, dataset.dtype, "r", offset, dataset.shape)
        return held_array(mapped.T if reverse else mapped)

    def read() -> np.ndarray:
        with reading(path, "an HDF5 file"), require("h5py", "hdf5").File(path, "r") as file:
            values = decoded(np.asarray(file[name][()]), declared)
        return values.T if reverse else values

    return stored_array(f"{name} in {path}", dataset.shape[::step], dataset.dtype, read)

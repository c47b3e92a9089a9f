"""netCDF files and zarr stores, by xarray."""

import json
import re
import warnings
from collections.abc import Hashable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tensorreg.io.codes import DECLARING, decoded
from tensorreg.io.contents import Group, Item, held_array, stored_array
from tensorreg.io.files import reading, require, suffix_of
from tensorreg.io.labelled import LabelledArray
from tensorreg.labels.labels import label_text
from tensorreg.labels.names import repeated

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

# What netCDF leaves in unwritten entries, where a variable names no fill value. Bytes have none.
_UNWRITTEN = {
    "i2": -32767,
    "u2": 2**16 - 1,
    "i4": 1 - 2**31,
    "u4": 2**32 - 1,
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
}
_UNWRITTEN_FLOAT = 9.969209968386869e36
# These attributes name variables that describe another, and so are not the file's data.
_DESCRIBING = ("bounds", "climatology", "grid_mapping", "ancillary_variables")


def open_netcdf(path: Path) -> Group:
    is_zarr = suffix_of(path) == ".zarr"
    engine = "zarr" if is_zarr else "scipy" if _begins(path, b"CDF") else "h5netcdf"
    require("xarray", "netcdf")
    require(engine, "netcdf")
    parts: dict[str, Item | Group] = {}
    with reading(path, _kind(engine)), ExitStack() as stack:
        if is_zarr:
            _refuse_pickles(path)
        try:
            groups = _open_groups(path, engine, decode_times=True)
        except (ValueError, OverflowError):  # a model's calendar, or months as the unit
            groups = _open_groups(path, engine, decode_times=False)
            warnings.warn(f"The times in {path} are no ordinary dates, and stay numbers.", stacklevel=2)
        for dataset in groups.values():
            stack.enter_context(dataset)
        for group, dataset in groups.items():
            # A group also sees the coordinates of those above it.
            scopes = [
                groups[name]
                for name in sorted(groups, reverse=True)
                if f"{group}/".startswith(f"{name.rstrip('/')}/")
            ]
            described = {
                name
                for variable in dataset.variables.values()
                for key in _DESCRIBING
                for name in str(variable.attrs.get(key, "")).split()
            }
            for name in dataset.variables:
                item = _item(path, engine, group, name, scopes)
                is_member = name in dataset.coords or name in described
                parts[f"{group}/{name}".strip("/")] = replace(item, is_member=is_member)
    return Group(parts)


def _kind(engine: str) -> str:
    return "a zarr store of xarray's" if engine == "zarr" else "a netCDF file"


def _open_groups(path: Path, engine: str, decode_times: bool) -> dict[str, "Dataset"]:
    """xarray ignores a valid range, so the values are decoded as those of HDF5 files are."""
    xarray = require("xarray", "netcdf")
    options = {
        "mask_and_scale": False,
        "decode_timedelta": False,
        "decode_times": decode_times,
        "engine": engine,
    }
    return (
        {"/": xarray.open_dataset(path, **options)}
        if engine == "scipy"
        else xarray.open_groups(path, **options)
    )


def _item(path: Path, engine: str, group: str, name: Hashable, scopes: list["Dataset"]) -> Item:
    variable = scopes[0][name]
    names: list[str | None] = list(map(str, variable.dims))
    labels = [
        _labels(dimension, size, scopes, engine) for dimension, size in zip(variable.dims, variable.shape)
    ]

    def read() -> np.ndarray:
        options = {
            "group": group.strip("/") or None,
            "engine": engine,
            "decode_times": False,
            "decode_timedelta": False,
        }
        with (
            reading(path, _kind(engine)),
            require("xarray", "netcdf").open_dataset(path, mask_and_scale=False, **options) as dataset,
        ):
            return _values(dataset[name], engine)

    if variable.dtype.kind in "biuf":
        found = stored_array(f"{name} in {path}", variable.shape, variable.dtype, read)
    else:
        found = held_array(label_text(variable.values.ravel()).reshape(variable.shape))
    return replace(found, read=lambda: LabelledArray(found.read().values, names, labels))


def _labels(dimension: Hashable, size: int, scopes: list["Dataset"], engine: str) -> np.ndarray | None:
    """The dimension's coordinate, or else its one auxiliary coordinate of distinct names."""
    for dataset in (dataset for dataset in scopes if dataset.sizes.get(dimension) == size):
        if dimension in dataset.coords:
            return label_text(_values(dataset[dimension], engine))
    texts = [
        label_text(coordinate.values)
        for coordinate in scopes[0].coords.values()
        if coordinate.dims == (dimension,) and coordinate.dtype.kind in "OSUT"
    ]
    distinct = [names for names in texts if not repeated(names)]
    return distinct[0] if len(distinct) == 1 else None


def _begins(path: Path, mark: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(mark)) == mark


def _values(variable: "DataArray", engine: str) -> np.ndarray:
    """The default fill value also bounds the valid range. A declared one is often within it, and does not."""
    values = variable.values
    declared = {key: variable.attrs[key] for key in DECLARING if key in variable.attrs}
    fill = (
        _UNWRITTEN_FLOAT
        if values.dtype.kind == "f"
        else None
        if engine == "zarr"
        else _UNWRITTEN.get(values.dtype.str[1:])
    )
    if (
        fill is not None
        and "_FillValue" not in declared
        and values.dtype.itemsize > 1 + (values.dtype.kind == "f")
    ):
        declared["_FillValue"] = np.array(fill, values.dtype)
        if not declared.keys() & {"valid_range", "valid_min", "valid_max", "_Unsigned"}:
            declared["valid_max" if fill > 0 else "valid_min"] = declared["_FillValue"]
    return decoded(values, declared)


def _refuse_pickles(store: Path) -> None:
    for name in (".zarray", ".zmetadata", "zarr.json"):
        for path in store.rglob(name):
            if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(json.loads(path.read_bytes()))):
                raise ValueError("it holds pickled objects, which are never loaded")

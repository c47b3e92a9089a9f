"""netCDF files and zarr stores, by xarray."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tensorreg.io.codes import DECLARING, decoded
from tensorreg.io.contents import Group, Item, held_array, stored_array
from tensorreg.io.files import reading, require, suffix_of
from tensorreg.io.labelled import LabelledArray
from tensorreg.labels.labels import label_text

_UNWRITTEN = 9.969209968386869e36  # netCDF's fill value for floats, where a file names no other


def open_netcdf(path: Path) -> Group:
    xarray, is_zarr = require("xarray", "netcdf"), suffix_of(path) == ".zarr"
    is_classic = not is_zarr and _begins(path, b"CDF")
    engine = "zarr" if is_zarr else "scipy" if is_classic else "h5netcdf"
    require(engine, "netcdf")
    kind = "a zarr store of xarray's" if is_zarr else "a netCDF file"
    # xarray ignores a valid range, so the values are decoded as those of HDF5 files are.
    options = {"mask_and_scale": False, "decode_timedelta": False, "engine": engine}

    def item(group: str, name: str, variable: Any, is_coordinate: bool) -> Item:
        names: list[str | None] = list(map(str, variable.dims))
        labels = [
            label_text(_values(variable[dim])) if dim in variable.coords else None for dim in variable.dims
        ]

        def read() -> np.ndarray:
            with (
                reading(path, kind),
                xarray.open_dataset(path, group=group.strip("/") or None, **options) as dataset,
            ):
                return _values(dataset[name])

        if variable.dtype.kind in "biuf":
            found = stored_array(f"{name} in {path}", variable.shape, variable.dtype, read)
        else:
            found = held_array(label_text(variable.values.ravel()).reshape(variable.shape))
        return replace(
            found, read=lambda: LabelledArray(found.read().values, names, labels), is_member=is_coordinate
        )

    parts: dict[str, Item | Group] = {}
    with reading(path, kind):
        if is_zarr:
            _refuse_pickles(path)
        groups = (
            {"/": xarray.open_dataset(path, **options)} if is_classic else xarray.open_groups(path, **options)
        )
        for group, dataset in groups.items():
            with dataset:
                for name in dataset.variables:
                    parts[f"{group}/{name}".strip("/")] = item(
                        group, name, dataset[name], name in dataset.coords
                    )
    return Group(parts)


def _begins(path: Path, mark: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(mark)) == mark


def _values(variable: Any) -> np.ndarray:
    declared = {key: variable.attrs[key] for key in DECLARING if key in variable.attrs}
    return decoded(variable.values, {"_FillValue": _UNWRITTEN} | declared)


def _refuse_pickles(store: Path) -> None:
    for name in (".zarray", ".zmetadata", "zarr.json"):
        for path in store.rglob(name):
            if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(json.loads(path.read_bytes()))):
                raise ValueError("it holds pickled objects, which are never loaded")

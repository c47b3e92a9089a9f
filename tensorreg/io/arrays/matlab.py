"""MATLAB files. Arrays have MATLAB's axes in every version, and cells count from 1."""

from collections.abc import Iterator, Mapping
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from tensorreg.io.arrays.hdf5 import dataset_item
from tensorreg.io.contents import TOO_LARGE, Group, Item, held_array, held_text, numbered_list, stored_array
from tensorreg.io.files import check_memory, reading, require

_OBJECT = Item("other", "a MATLAB object; save it as an array, or a table as CSV")
_NUMERIC = ("double", "single", "logical", "int", "uint")


def open_matlab(path: Path) -> Group:
    with reading(path, "a MATLAB file"), path.open("rb") as file:
        start = file.read(520)
        if b"\x89HDF" in (start[:4], start[512:516]):
            with require("h5py", "hdf5").File(path, "r") as root:
                return Group(
                    {name: _from_hdf5(path, root[name]) for name in root if not name.startswith("#")}
                )
        if start and not any(start):  # older SciPy reads zeros as a matrix of version 4
            raise ValueError("it begins with zeros only")
        file.seek(0)
        check_memory(str(path), [path.stat().st_size], np.uint8, TOO_LARGE)
        variables = scipy.io.loadmat(file)
        return Group(
            {name: _from_v5(path, own) for name, own in variables.items() if not name.startswith("__")}
        )


def is_fieldtrip(struct: Group) -> bool:
    return {"trial", "label", "time"} <= struct.parts.keys() and isinstance(struct.parts["label"], Group)


def fieldtrip_structs(node: Item | Group) -> Iterator[Group]:
    if isinstance(node, Group) and is_fieldtrip(node):
        yield node
    elif isinstance(node, Group):
        for part in node.parts.values():
            yield from fieldtrip_structs(part)


def _sparse(path: Path, matrix: Any) -> Item:
    return stored_array(f"A sparse matrix in {path}", matrix.shape, matrix.dtype, matrix.toarray)


def _from_v5(path: Path, value: Any) -> Item | Group:
    if scipy.sparse.issparse(value):
        return _sparse(path, value)
    if type(value) is not np.ndarray:
        return _OBJECT
    if value.dtype.names:  # a struct, or an array of them with a list for each field
        fields = {name: value[name] for name in value.dtype.names}
        return Group(
            {name: _from_v5(path, own.item() if own.size == 1 else own) for name, own in fields.items()}
        )
    if value.dtype.kind == "O":
        return numbered_list([_from_v5(path, cell) for cell in value.ravel(order="F")])
    if value.dtype.kind == "U":
        return held_text(value.ravel() if value.size else [""])
    return held_array(value)


def _from_hdf5(path: Path, node: Any) -> Item | Group:
    """Version 7.3 stores every array with its axes reversed."""
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        parts = (node["data"][()], node["ir"][()], node["jc"][()]) if "data" in node else shape
        return _sparse(path, scipy.sparse.csc_array(parts, shape=shape))
    if isinstance(node, Mapping):
        return Group({name: _from_hdf5(path, part) for name, part in node.items()})
    if node.attrs.get("MATLAB_empty"):
        return held_text([""]) if kind == "char" else Item("other", "empty")
    if node.dtype.kind == "O":  # references: cells, or a field of an array of structs
        return numbered_list([_from_hdf5(path, node.file[cell]) for cell in node[()].ravel()])
    if kind == "char":
        rows = node[()].T.reshape(-1, prod(node.shape[:-1])).astype("<u2")
        return held_text(row.tobytes().decode("utf-16-le", errors="replace") for row in rows)
    return dataset_item(path, node, reverse=True) if not kind or kind.startswith(_NUMERIC) else _OBJECT

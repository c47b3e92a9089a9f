"""R's .rds and .rda files. Unnamed members of a list count from 1, as in R."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tensorreg.io.codes import without_codes
from tensorreg.io.contents import TOO_LARGE, Group, Item, held_array, held_table, numbered_list
from tensorreg.io.files import check_memory, reading, require
from tensorreg.io.labelled import LabelledArray
from tensorreg.labels.names import as_labels, repeated

Convert = Callable[[Any], Any]


def open_r(path: Path) -> Item | Group:
    rdata = require("rdata", "r")
    check_memory(str(path), [path.stat().st_size], np.uint8, TOO_LARGE)
    with reading(path, "an R data file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes without a Python counterpart, such as tibbles
        parsed = rdata.parser.parse_file(path)
        convert = partial(rdata.conversion.convert, default_encoding=parsed.extra.encoding or "utf-8")
        # Lists and arrays are taken from the parse tree. The library's conversion drops members whose names
        # repeat or are empty, and fails on a whole file for one object that it does not know.
        return _walk(parsed.object, convert)


def _resolve(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


def _pairs(node: Any, convert: Convert) -> dict[str, Any]:
    """The members of a pairlist: a workspace, or the attributes of an object."""
    members: dict[str, Any] = {}
    while node is not None and node.info.type.name == "LIST":
        members[str(convert(_resolve(node.tag))) if node.tag else str(len(members) + 1)] = node.value[0]
        node = node.value[1]
    return members


def _classes(node: Any, convert: Convert) -> list[str]:
    attributes = _pairs(node.attributes, convert)
    return list(convert(attributes["class"])) if "class" in attributes else []


def _walk(node: Any, convert: Convert) -> Item | Group:
    node = _resolve(node)
    kind = node.info.type.name
    if kind == "LIST":
        return Group({name: _walk(part, convert) for name, part in _pairs(node, convert).items()})
    attributes = _pairs(node.attributes, convert)
    classes = _classes(node, convert)
    if "data.frame" in classes:
        with suppress(
            ValueError, TypeError, AssertionError
        ):  # one with a matrix as a column is read as a list
            return held_table(_frame(node, attributes, convert))
    if kind == "VEC":
        return _list(node, attributes, convert)
    if kind == "S4":  # rTensor keeps its array in a slot
        return Group({name: _walk(part, convert) for name, part in attributes.items() if name != "class"})
    if "factor" in classes:
        levels = as_labels(pd.Series(convert(node)).astype(object))
        return replace(held_array(_labelled(levels, attributes, convert)), is_factor=True)
    if kind == "STR":
        return held_array(_labelled(as_labels(convert(node)), attributes, convert))
    if kind in ("REAL", "INT", "LGL", "CPLX"):
        return held_array(
            _labelled(_without_declared(_numbers(node, classes), attributes), attributes, convert)
        )
    return Item("other", "an R object that is not data")


def _quiet(values: np.ndarray) -> np.ndarray:
    """R's NA is a signalling NaN, on which NumPy's arithmetic warns."""
    return np.where(np.isnan(values), np.nan, values) if values.dtype.kind == "f" else values


def _integer64(node: Any) -> np.ma.MaskedArray:
    """The package bit64 keeps 64-bit integers in the bits of doubles, with the lowest as NA."""
    values = np.ma.getdata(node.value)
    integers = values.view(values.dtype.str.replace("f", "i")).astype(np.int64)
    return np.ma.masked_array(integers, integers == np.iinfo(np.int64).min)


def _frame(node: Any, attributes: dict[str, Any], convert: Convert) -> pd.DataFrame:
    frame = convert(node)
    for name, column in zip(
        convert(attributes["names"]) if "names" in attributes else (), map(_resolve, node.value)
    ):
        if "integer64" in _classes(column, convert):
            integers = _integer64(column)
            frame[name] = pd.arrays.IntegerArray(integers.data, np.ma.getmaskarray(integers))
        elif {"na_values", "na_range"} & (
            own := _pairs(column.attributes, convert)
        ).keys() and column.info.type.name != "STR":
            frame[name] = _without_declared(_numbers(column, []), own)
    for name in frame.select_dtypes(np.float64):
        frame[name] = _quiet(frame[name].to_numpy())
    return frame


def _names(attributes: dict[str, Any], convert: Convert) -> np.ndarray | None:
    return as_labels(convert(attributes["names"])) if "names" in attributes else None


def _list(node: Any, attributes: dict[str, Any], convert: Convert) -> Group:
    parts, names = [_walk(part, convert) for part in node.value], _names(attributes, convert)
    if names is None:
        return numbered_list(parts)
    unusable = {"", *repeated(names)}
    keys = [str(i) if name in unusable else str(name) for i, name in enumerate(names, 1)]
    return Group(dict(zip(keys, parts)), is_list=True, is_named=unusable.isdisjoint(names))


def _numbers(node: Any, classes: list[str]) -> np.ndarray:
    values: Any = _integer64(node) if "integer64" in classes else node.value
    values = values.astype(np.float64).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)
    return _quiet(values)


def _without_declared(values: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """The package haven keeps SPSS's user-defined missing values in attributes."""
    if "na_range" in attributes:
        low, high = _resolve(attributes["na_range"]).value
        values = np.where((values >= low) & (values <= high), np.nan, values)
    return (
        without_codes(values, _resolve(attributes["na_values"]).value)
        if "na_values" in attributes
        else values
    )


def _labelled(values: np.ndarray, attributes: dict[str, Any], convert: Convert) -> LabelledArray:
    if "dim" not in attributes:
        return LabelledArray(values, [None], [_names(attributes, convert)])
    array = LabelledArray.plain(values.reshape(tuple(attributes["dim"].value), order="F"))
    if "dimnames" not in attributes:
        return array
    dimnames = attributes["dimnames"]
    names = _names(_pairs(dimnames.attributes, convert), convert)
    labels = [None if own is None else as_labels(own) for own in map(convert, dimnames.value)]
    return LabelledArray(
        array.values, array.names if names is None else [str(own) or None for own in names], labels
    )

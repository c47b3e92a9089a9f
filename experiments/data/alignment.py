"""Bringing new samples to the modes and labels of a fit."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tensorreg.io.files import check_memory
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.tables.labels import locate_labels
from tensorreg.labels.names import as_labels, listing, locate_axes, repeated


def align(array: LabelledArray, fitted: Mapping[str, Any], allow_missing: bool) -> LabelledArray:
    """Order the modes by name, and the entries along each by label, where both sides have them."""
    names, labels = fitted.get("mode_names"), fitted.get("mode_labels")
    if not names or len(names) != array.values.ndim - 1:
        return array
    array = array.transpose([0, *(1 + axis for axis in locate_axes(names, array.names[1:]))])
    labels = _both_sides(labels, array)
    for axis, (name, known) in enumerate(zip(names, labels), 1):
        if known is not None:
            array = align_mode(array, axis, name, as_labels(known), allow_missing)
    return array


def _both_sides(known: list[Any] | None, array: LabelledArray) -> list[Any]:
    """Earlier releases stored the header of symmetric matrices for their columns alone."""
    own = array.labels[1:]
    if known and len(own) == 2 and known[0] is None and own[0] is not None and own[0] is own[1]:
        return [known[1], known[1]]
    return known or []


def align_mode(
    array: LabelledArray, axis: int, name: str, known: np.ndarray, allow_missing: bool
) -> LabelledArray:
    own = array.labels[axis]
    if own is None or np.array_equal(own, known):
        return array
    if twice := repeated(own) or repeated(known):
        raise ValueError(
            f"Mode {name!r} cannot be aligned with the fit: {listing(twice)} label several entries."
        )
    positions = locate_labels(known, own)
    absent = positions < 0
    if absent.all() or (absent.any() and not allow_missing):
        advice = "" if absent.all() else " A fit with model.missing=impute fills them in."
        raise ValueError(
            f"Mode {name!r} lacks {absent.sum()} label(s) of the fit: {listing(known[absent])}. "
            f"It has {listing(own)}.{advice}"
        )
    if len(extra := np.delete(own, positions[~absent])):
        warnings.warn(
            f"Mode {name!r} has labels that the fit had not, which are left out: {listing(extra)}.",
            stacklevel=2,
        )
    shape = [len(known) if i == axis else size for i, size in enumerate(array.values.shape)]
    check_memory("The samples in the order of the fit", shape, array.values.dtype, "Predict fewer at a time.")
    values = array.take(positions, axis).values
    if absent.any():
        values = values.astype(np.result_type(values, np.float32))
        np.moveaxis(values, axis, 0)[absent] = np.nan
    return replace(
        array, values=values, labels=[known if i == axis else along for i, along in enumerate(array.labels)]
    )

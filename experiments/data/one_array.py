"""data=file: one array that holds all the samples."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from experiments.data.alignment import align_mode
from experiments.data.keyed_ids import ids_beside, ids_by_values
from experiments.data.options import Options, chosen_by
from experiments.data.rows import (
    check_count,
    find_rows,
    id_candidates,
    id_column,
    named_ids,
    only_count,
    read_ids,
)
from experiments.data.subjects import Subjects, join, open_subject_table
from experiments.data.variables import Coding
from tensorreg.io.arrays.headers import UnclearColumnError
from tensorreg.io.arrays.read import FRAME_FILES, TABLE_FILES, choose_samples, fold, open_contents, open_table
from tensorreg.io.arrays.scans import NIFTI, Scan, open_volumes
from tensorreg.io.contents import Contents
from tensorreg.io.files import existing_file, format_shape, suffix_of
from tensorreg.io.images.samples import split_samples
from tensorreg.io.images.stack import Stack
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.space import ImageSpace
from tensorreg.io.tables.columns import Column, Table
from tensorreg.io.tables.read import read_line
from tensorreg.labels.bids import entities
from tensorreg.labels.names import as_labels, is_id_name, is_index_name, name_key, repeated
from tensorreg.runtime.memory import budget

# The samples, what is known of them, and what a later reading must repeat.
Source = tuple[LabelledArray, Subjects, dict[str, Any]]

_STACKS = Path("outputs") / "stacks"


def from_file(options: Options, coding: Coding) -> Source:
    path = options.needed("x", "the file that holds the array")
    if (
        not isinstance(path, str)
        or (Path(path).is_dir() and suffix_of(path) != ".zarr")
        or ("*" in path and not Path(path).exists())
    ):
        raise ValueError(
            f"data=file takes one file as data.x; got {path}. For a file per sample use data=images."
        )
    if (volumes := volumes_of(options, coding)) is not None:
        array = read_stack([existing_file(path)], options, coding, volumes)
        return array, _match_array(array, None, options), {}
    order = len(coding.get("mode_names") or ()) if options.shape is None else 0
    x_file, array = _open(options, coding, order)
    is_placed = array.space is not None and (array.space.is_nifti or array.space.surface)
    if order and is_placed and coding.get("space"):
        array = array.in_space(coding["space"])
        return array, _match_array(array, x_file, options), {}
    if (
        suffix_of(path) in (*TABLE_FILES, *FRAME_FILES)
        and array.values.ndim == 2
        and array.labels[1] is not None
    ):
        if options.id is None and coding.get("id") in array.labels[1].tolist():
            options = replace(options, id=coding["id"])
        array = _without_variables(array if options.id else _with_numeric_ids(array, options), options)
    columns = array.labels[1] if options.shape is not None and array.values.ndim == 2 else None
    if columns is not None and coding.get("columns"):  # folding loses their names
        array = align_mode(array, 1, "columns", as_labels(coding["columns"]), allow_missing=False)
    array = array if options.shape is None else fold(array, options.shape, path)
    shape, fitted = array.values.shape, _fitted_space(coding)
    if len(shape) < 2 or 0 in shape:
        raise ValueError(f"{path} gives an array of shape {shape}; it needs samples and at least one mode.")
    array = _with_labels(array, x_file, options)
    is_raw = (
        fitted is not None and fitted.changes_images and not shape[1:] == fitted.sample_shape != fitted.shape
    )
    if is_raw or options.mask is not None or options.downsample != 1:
        scans = split_samples(array, f"axis {options.sample_axis} of {path}")
        stack = read_stack([x_file.path], options, coding, scans)
        array = replace(stack, names=array.names, labels=[array.labels[0], *stack.labels[1:]])
    subjects = _match_array(array, x_file, options)
    return array, subjects, {"columns": None if columns is None else columns.tolist()}


def _open(options: Options, coding: Coding, order: int) -> tuple[Contents, LabelledArray]:
    try:
        with chosen_by("x_key"):
            x_file = open_contents(options.x, options.text, options.x_key)
            return x_file, choose_samples(x_file, options.x_key, options.sample_axis, sample_order=order)
    except UnclearColumnError:  # whole numbers, which are ids if the subjects' table or the fit says so
        x_file, array = _open(replace(options, row_labels=False), coding, order)
        if array.labels[1] is not None and options.sample_axis == 0:
            with warnings.catch_warnings(action="ignore"):  # it is done again
                rest = np.asarray(_with_numeric_ids(array, options).labels[1])
            if (first := array.labels[1][0]) in (options.id, coding.get("id")) or first not in rest:
                return x_file, array
        raise


def _fitted_space(coding: Coding) -> ImageSpace | None:
    return ImageSpace.from_json(coding["space"]) if coding.get("space") else None


def volumes_of(options: Options, coding: Coding) -> list[Scan] | None:
    """The volumes of a 4-D NIfTI file, if they are the samples.

    They also are at the default `sample_axis`, an axis of space, where the table, a mask or the fit says so.
    """
    is_series = suffix_of(options.x) in NIFTI and options.shape is None and options.sample_axis in (0, 3, -1)
    volumes = open_volumes(existing_file(options.x)) if is_series else None
    if volumes is None or options.sample_axis:
        return volumes
    if coding:
        fitted = _fitted_space(coding)
        return volumes if fitted is not None and len(fitted.shape) == 3 else None
    table = open_subject_table(options)[0]
    has_rows = table is not None and (len(table) == len(volumes) or len(table) != volumes[0].shape[0])
    return volumes if has_rows or options.mask is not None or options.downsample != 1 else None


def read_stack(
    paths: list[Path], options: Options, coding: Coding, scans: list[Scan] | None = None
) -> LabelledArray:
    """The mask and downsampling of a fit hold for new images."""
    text, key, fitted = options.text, options.x_key, _fitted_space(coding)
    with chosen_by("x_key"):
        stack = Stack(paths, text, key, options.mask, options.downsample, fitted, options.resample, scans)
    automatic = _STACKS if stack.size > budget() else None
    return stack.read(automatic if options.cache == "auto" else options.cache)


def _with_numeric_ids(array: LabelledArray, options: Options) -> LabelledArray:
    """Ids that are numbers look like a variable of X, until the subjects' table has the same ones."""
    names, own = np.asarray(array.labels[1]), array.labels[0]
    if options.y is None or options.by_order or (own is not None and not all(map(str.isdigit, own))):
        return array
    with warnings.catch_warnings(action="ignore"):  # it is opened again
        table = open_subject_table(options)[0]
    if table is None or len(array.values) < 3:
        return array
    whole = np.flatnonzero(((array.values % 1 == 0) & (array.values >= 0)).all(0))
    distinct = whole[np.diff(np.sort(array.values[:, whole], 0), axis=0).all(0)].tolist()
    for column in id_candidates(table, options, False):
        known = column.text()
        for at in () if repeated(known) or is_index_name(column.name) else distinct:
            ids, is_namesake = as_labels(array.values[:, at]), name_key(names[at]) == name_key(column.name)
            # A variable of ranks has the values of any counter, so there the name or the place must agree.
            if at and not is_namesake and only_count(np.sort(array.values[:, at]).astype(int).astype(str)):
                continue
            if (find_rows(ids, known) >= 0).mean() > (0.5 if is_namesake else 0.9):
                warnings.warn(
                    f"Column {str(names[at])!r} of {options.x} holds the ids of column {column.name!r} of "
                    f"{column.source}. It was used to match the rows, and is no part of X.",
                    stacklevel=2,
                )
                array = array.take(np.delete(np.arange(len(names)), at), 1)
                return replace(array, names=["id", array.names[1]], labels=[ids, array.labels[1]])
    return array


def _without_variables(array: LabelledArray, options: Options) -> LabelledArray:
    """In a table, the column of ids is no part of X; nor are the variables, if the table is also y."""
    names = np.asarray(array.labels[1])
    keys = [name_key(name) for name in names]
    roles = set()
    if options.id is not None and keys.count(name_key(options.id)) == 1:
        roles.add(name_key(options.id))
        ids = as_labels(array.values[:, keys.index(name_key(options.id))])
        array = replace(array, labels=[ids, names])
    is_shared = options.y is not None and Path(options.y).resolve() == Path(options.x).resolve()
    if is_shared and options.x_key == options.y_key:
        roles |= set(map(name_key, options.variables))
    return array.take(np.flatnonzero([key not in roles for key in keys]), 1)


def _with_labels(array: LabelledArray, x_file: Contents, options: Options) -> LabelledArray:
    """With the labels that `data.labels` finds beside the array, or in files of their own."""
    if options.labels is None:
        return array
    shape, labels = array.values.shape, list(array.labels)
    if len(options.labels) not in (len(shape) - 1, len(shape)):
        raise ValueError(
            f"data.labels has {len(options.labels)} name(s) for an array of {format_shape(shape)}."
        )
    for axis, name in enumerate(options.labels, len(shape) - len(options.labels)):
        if name is not None:
            labels[axis] = own = _read_labels(name, shape[axis], x_file, options)
            if len(own) != shape[axis]:
                raise ValueError(f"data.labels: {name!r} has {len(own)} labels for an axis of {shape[axis]}.")
    return replace(array, labels=labels)


def _read_labels(name: str, count: int, x_file: Contents, options: Options) -> np.ndarray:
    if suffix_of(name) in TABLE_FILES:
        if (line := read_line(existing_file(name), options.text)) is not None and len(line) == count:
            return as_labels(line)
        column = open_table(name, options.text).columns[0]
        lacks_header = column.is_named and len(column.cells) == count - 1
        return as_labels([column.name] * lacks_header + column.text().tolist())
    holder, key = (open_contents(name, options.text), None) if Path(name).is_file() else (x_file, name)
    return as_labels(holder.choose(key, ["text", "array"]).read().values.ravel())


def _match_array(array: LabelledArray, x_file: Contents | None, options: Options) -> Subjects:
    table, y_file = open_subject_table(options, x_file)
    shape, labels, is_named = array.values.shape, array.labels[0], is_id_name(array.names[0] or "")
    if labels is None and x_file is not None:
        labels, is_named = ids_beside(x_file, shape[0], options.id), True
    subjects = Subjects(np.arange(shape[0]), labels=labels)
    if table is not None:
        labels, table = ids_by_values(labels, table, (x_file, y_file), shape[0], options)
        subjects = _match_rows(table, labels, is_named, shape, options)
    return replace(subjects, containers=[own for own in (y_file, x_file) if own], shape=shape)


def _match_rows(
    table: Table, labels: np.ndarray | None, is_named: bool, shape: tuple[int, ...], options: Options
) -> Subjects:
    if options.id is not None:
        bids = labels is not None and bool(entities(labels[0]))
        spare = None if " + " in options.id else table.find("row.names")
        column: Column | None = table.find(options.id) or spare or named_ids(table, options.id, bids)
    else:
        column = None if labels is None else id_column(table, labels, options, is_named)
    if column is not None and labels is not None and not options.by_order:
        subjects = join(table, column, find_rows(labels, read_ids(column)), labels, options.drops)
        return replace(subjects, labels=subjects.ids)
    check_count(table, shape)
    subjects = Subjects(np.arange(shape[0]), table, labels=labels)
    if column is not None:
        subjects = replace(subjects, ids=read_ids(column), id_column=column.name)
    # The table's ids stand in for the array's when further files are matched.
    column = column or next(
        (own for own in table.columns if own.name == "row.names" or is_id_name(own.name)), None
    )
    return subjects if labels is not None or column is None else replace(subjects, labels=column.text())

"""The one entry to the runner's data."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np

from experiments.data.alignment import align
from experiments.data.bids import subjects_of
from experiments.data.gaps import without_gaps
from experiments.data.one_array import from_file
from experiments.data.options import Options
from experiments.data.recordings import SUBJECT, from_recordings
from experiments.data.rows import id_parts, only_count
from experiments.data.several import load_several
from experiments.data.sources import from_images, from_table
from experiments.data.subjects import Subjects
from experiments.data.variables import Coding, Variables
from tensorreg import datasets
from tensorreg.datasets.dataset import Dataset, numbered
from tensorreg.io.codes import note_codes
from tensorreg.io.files import check_memory, format_shape
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.tables.columns import Table
from tensorreg.labels.names import is_id_name, is_subject_name, listing, locate_axes, name_key, repeated

_SOURCES = {"file": from_file, "images": from_images, "table": from_table, "recordings": from_recordings}


def load_data(
    config: Mapping[str, Any],
    *,
    supervised: bool = True,
    coding: Coding | None = None,
    missing: str = "error",
    excluded: np.ndarray | None = None,
) -> Dataset:
    """Read the data that `config` describes.

    `supervised` data has a target, and gaps only if `missing` is "impute". Entries that no sample has are no
    gaps, and stay for the model to leave out; for a stored model they are its `excluded` ones. With the
    `coding` of an earlier `Dataset`, these are new samples for its model: they need no target, and are
    turned, masked, aligned and coded as its were.
    """
    if config["name"] == "several":
        return load_several(config, coding, partial(load_data, supervised=supervised, missing=missing))
    takes_gaps = not supervised or missing == "impute"
    if config["name"] not in _SOURCES:
        data = _load_named(config, needs_target=supervised and coding is None)
        array = align(data.labelled(), coding or {}, takes_gaps)
        if not takes_gaps:
            without_gaps(array, np.arange(len(data.X)), data.sample_ids, False, excluded)
        return _with_coding(replace(data, **_samples(array)))
    options = Options.from_config(config)
    if supervised and options.name == "table":
        options.needed("sample", "the column that identifies the samples")
    if coding is not None:
        coding = _with_covariates(coding)
        options = _with_fitted_names(options, coding)
    array, subjects, source_coding = _SOURCES[options.name](options, coding or {})
    if options.name == "recordings":
        options = _by_subject(options, subjects)
    has_ids = subjects.ids is not None or _has_own_ids(array)
    array = _named(array, options)
    array = (
        align(array, coding, takes_gaps)
        if coding and coding.get("mode_names")
        else array.in_order(options.order)
    )
    ids = subjects.ids if subjects.ids is not None else _ids(array)[subjects.kept]
    variables = _select(subjects, options, supervised, coding)
    # A stored model knows no filling, so new samples must have every covariate.
    fills = options.fill_covariates and not (coding and coding.get("mode_names"))
    whole = variables.complete(ids, options.drops, fills)
    drops_gaps = options.drop_incomplete is True
    if supervised and (drops_gaps or not takes_gaps):
        whole = whole[without_gaps(array, subjects.kept[whole], ids[whole], drops_gaps, excluded)]
    fields, own_coding = variables.take(whole).code(options, coding)
    is_one_subject = options.name == "recordings" and fields.get("groups") is None
    fields["groups"] = fields.get("groups") if is_one_subject else _groups(fields.get("groups"), ids[whole])
    if options.sample_order == "rows":
        fields["order"] = subjects.kept[whole]
    note_codes(array.values, name_of(options))
    if fields["groups"] is None and supervised and subjects.table is not None:
        fields["groups"] = _repeated_subjects(subjects.table.take(whole), options, subjects.id_column)
    if not supervised and subjects.table is not None:
        fields["columns"] = _described(subjects.table.take(whole), subjects.id_column)
    array = _keep(array, subjects.kept[whole], ids[whole])
    own_coding |= source_coding | {
        "id": subjects.id_column,
        "missing_values": options.missing_values,
        "window": options.window,
        "channels": options.channels,
    }
    fields |= _samples(array) | {"has_ids": has_ids}
    return _with_coding(Dataset(name=name_of(options), space=array.space, coding=own_coding, **fields))


def _by_subject(options: Options, epochs: Subjects) -> Options:
    """The subjects are the groups, if there are several."""
    assert epochs.table is not None
    has_several = len(set(epochs.table.column(SUBJECT).text())) > 1
    return replace(options, groups=options.groups or (SUBJECT if has_several else None))


def name_of(options: Options) -> str:
    return options.path or (options.x if isinstance(options.x, str) else f"{len(options.x)} files")


def _load_named(config: Mapping[str, Any], needs_target: bool) -> Dataset:
    name, arguments = config["name"], {key: value for key, value in config.items() if key != "name"}
    loader = getattr(datasets, f"load_{name}", None)
    if loader is None or not set(arguments) <= set(signature(loader).parameters):
        raise ValueError(f"There is no data set {name!r} with the keys {sorted(arguments)}.")
    data = loader(**{key: None if value is None else str(value) for key, value in arguments.items()})
    if needs_target and data.y is None:
        raise ValueError(f"data={name} has no target; use model=sparse_cp.")
    return data


def _with_covariates(coding: Coding) -> Coding:
    """A model that was fitted in Python knows at most the names and levels of its covariates."""
    names = [str(name) for name in coding.get("covariate_names") or ()]
    if "covariates" in coding or names == numbered(len(names)).tolist():
        return coding
    coded = {
        f"{name}={level}": {"name": name, "levels": list(own), "shares": list(own.values())[1:]}
        for name, own in (coding.get("covariate_levels") or {}).items()
        for level in own
    }
    columns = (coded.get(name, {"name": name, "levels": None}) | {"is_named": True} for name in names)
    return {**coding, "covariates": list({own["name"]: own for own in columns}.values())}


def _with_fitted_names(options: Options, coding: Coding) -> Options:
    """Columns that are not named again are those of the fit."""
    covariates = options.covariates or [own["name"] for own in coding.get("covariates", ())]
    needs_id = options.name == "images" and options.y is not None
    modes = coding.get("table_modes", coding.get("mode_names")) if options.name == "table" else None
    labels = dict(zip(coding.get("mode_names") or (), coding.get("mode_labels") or ()))
    return replace(
        options,
        channels=options.channels or list(coding.get("channels") or labels.get("channel") or ()),
        missing_values=options.missing_values or coding.get("missing_values", []),
        window=options.window or coding.get("window", []),
        covariates=covariates,
        offset=options.offset or coding.get("offset"),
        id=options.id or (coding.get("id") if needs_id else None),
        modes=options.modes or list(modes or ()),
        value=options.value or coding.get("value"),
        value_name=options.value_name or coding.get("value_name"),
    )


def _named(array: LabelledArray, options: Options) -> LabelledArray:
    """With a name for every axis. Where `data.modes` lists the file's own names, it orders the modes."""
    shape, names = array.values.shape, array.names
    if options.modes and options.name != "table":
        if len(options.modes) not in (len(shape) - 1, len(shape)):
            raise ValueError(
                f"data.modes has {len(options.modes)} name(s) for samples of {format_shape(shape[1:])}."
            )
        names = [array.names[0], *options.modes][-len(shape) :]
        if array.space is None and {name_key(own or "") for own in array.names[1:]} == {
            name_key(own or "") for own in names[1:]
        }:
            array = array.transpose([0, *(1 + axis for axis in locate_axes(names[1:], array.names[1:]))])
    return replace(
        array, names=[name or (f"mode {axis}" if axis else "sample") for axis, name in enumerate(names)]
    )


def _groups(given: np.ndarray | None, ids: np.ndarray) -> np.ndarray | None:
    """A subject's scans stay in one fold without being asked."""
    subjects = subjects_of(ids)
    if given is None or subjects is None:
        return subjects if given is None else given
    if split := repeated(subject for subject, _ in dict.fromkeys(zip(subjects, given))):
        warnings.warn(
            f"data.groups puts the scans of {listing(split)} in several groups, so a subject may be on both "
            "sides of a fold, and the scores too good.",
            stacklevel=3,
        )
    return given


def _described(table: Table, id_column: str | None) -> dict[str, np.ndarray]:
    columns = {}
    for column in (column for column in table.columns if column.name not in id_parts(id_column)):
        with suppress(ValueError):  # a column that nobody asked for stops no run
            numeric = column.is_numeric() and not column.is_factor
            columns[column.name] = (
                column.numbers() if numeric else np.where(column.missing(), "", column.text())
            )
    return columns


def _repeated_subjects(table: Table, options: Options, id_name: str | None) -> np.ndarray | None:
    """A column of subjects, by its name or as the first half of the ids, in which some of them repeat."""
    for column in table.columns:
        is_target = name_key(column.name) in map(name_key, options.targets) or len(table.columns) == 1
        is_subject = is_subject_name(column.name) or column.name in id_parts(id_name)[1:2]
        if is_subject and not is_target and 1 < len(set(column.text())) < len(table):
            if column.missing().any():
                raise ValueError(f"{column.where(int(column.missing().argmax()))} names no subject.")
            warnings.warn(
                f"Column {column.name!r} has some subjects several times, so it is taken as data.groups, and "
                "each subject stays in one fold.",
                stacklevel=3,
            )
            return column.text()
    return None


def _select(subjects: Subjects, options: Options, supervised: bool, coding: Coding | None) -> Variables:
    if supervised and coding is None:
        return Variables.select(subjects, options, needs_target=True)
    for name in options.covariates if coding and coding.get("covariates") else ():
        if subjects.table is None and subjects.find(name, options) is None:
            raise ValueError(f"The model needs the covariate {name!r}: set data.y to a table that has it.")
    fitted_target = (coding or {}).get("target")
    fitted_names = [*np.ravel(fitted_target or []).tolist(), *filter(None, [(coding or {}).get("event")])]
    if fitted_names and subjects.table and all(map(subjects.table.find, fitted_names)):
        options = replace(
            options,
            target=options.target or fitted_target,
            event=options.event or (coding or {}).get("event"),
        )
    variables = Variables.select(subjects, options, needs_target=False)
    # Here a target only scores or colours the results, so no sample is lost for want of one.
    guessed = (
        options.target is None and fitted_target and len(subjects.table.columns if subjects.table else ()) > 1
    )
    if variables.target is not None and (guessed or variables.target.missing().any()):
        return replace(variables, target=None)
    return variables


def _has_own_ids(array: LabelledArray) -> bool:
    """Labels that only count the rows are those that pandas and R make up, unless they are called ids."""
    labels = array.labels[0]
    return labels is not None and (is_id_name(array.names[0] or "") or not only_count(labels))


def _ids(array: LabelledArray) -> np.ndarray:
    return numbered(len(array.values)) if array.labels[0] is None else array.labels[0]


def _keep(array: LabelledArray, positions: np.ndarray, ids: np.ndarray) -> LabelledArray:
    if len(positions) < len(array.values):
        shape = (len(positions), *array.values.shape[1:])
        check_memory("A copy of the complete samples", shape, array.values.dtype, "Store only those.")
    return replace(array.take(positions, 0), labels=[ids, *array.labels[1:]])


def _samples(array: LabelledArray) -> dict[str, Any]:
    return {
        "X": array.values,
        "sample_name": array.names[0],
        "sample_ids": array.labels[0],
        "mode_names": array.names[1:],
        "mode_labels": array.labels[1:],
    }


def _with_coding(data: Dataset) -> Dataset:
    coding = {
        "mode_names": data.mode_names,
        "mode_labels": [None if labels is None else labels.tolist() for labels in data.mode_labels],
        "space": None if data.space is None else data.space.describe(),
    }
    return replace(data, coding=data.coding | coding)

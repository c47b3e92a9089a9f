"""Several arrays for each subject, in a dict by name: matching their samples, of which any may be absent."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tensorreg.labels.labels import (
    as_labelled,
    bare,
    is_labelled,
    is_numbered,
    is_pandas,
    is_xarray,
    label_text,
    read_axes,
    take,
)
from tensorreg.labels.names import listing, locate, repeated
from tensorreg.labels.outputs import to_numpy
from tensorreg.samples import as_samples
from tensorreg.samples.survey import survey
from tensorreg.study.ids import match_ids, say_respelled


def aligned_arrays(X: Mapping[str, Any], *columns: Any) -> dict[str, Any]:
    """The arrays with the same samples in the same order. A sample that one lacks is all NaN there.

    Arrays with ids are matched by them, and follow the first of `columns` that has just those ids.
    """
    if not X or not all(isinstance(name, str) and name and "/" not in name for name in X):
        raise ValueError(f"A dict of arrays needs names that are text without '/'; got {list(X)!r}.")
    X = {name: as_labelled(array) for name, array in X.items()}
    ids = {name: _ids(array) for name, array in X.items()}
    named = {name: own for name, own in ids.items() if own is not None}
    lengths = {name: len(bare(array)) for name, array in X.items()}
    if len(named) < len(X) or all(np.array_equal(own, next(iter(named.values()))) for own in named.values()):
        if len(set(lengths.values())) > 1 or len({own.tobytes() for own in named.values()}) > 1:
            raise ValueError(
                f"The arrays have {listing(map('{0[1]} ({0[0]})'.format, lengths.items()), quote=False)} "
                "samples. Give each of them ids, or the same rows with NaN for a subject that lacks it."
            )
        return dict(X)
    everyone = np.array([], str)
    for name, own in named.items():
        if twice := repeated(own):
            raise ValueError(f"The array {name!r} has these ids more than once: {listing(twice)}.")
        rows = match_ids(own, everyone) if len(everyone) else np.full(len(own), -1)
        if len(changed := np.flatnonzero(rows != locate(own, everyone))):
            say_respelled(f"The array {name!r}", own[changed[0]], everyone[rows[changed[0]]])
            named[name] = own = np.where(rows < 0, own, everyone[rows])
        new = own[rows < 0]
        if len(everyone) and len(new) == len(own):
            raise ValueError(
                f"The array {name!r} shares no id with the others: {listing(own, 3)} against "
                f"{listing(everyone, 3)}."
            )
        everyone = np.r_[everyone, new]
    for own in (own for own in map(_ids, columns) if own is not None and len(own) == len(everyone)):
        if (locate(own, everyone) >= 0).all():
            everyone = own
            break
    return {name: _with_samples(array, locate(everyone, named[name]), everyone) for name, array in X.items()}


def _ids(array: Any) -> np.ndarray | None:
    labels = read_axes(array)[1][0] if is_labelled(array) else None
    return (
        None
        if labels is None or (is_pandas(array) and is_numbered(labels) and not array.index.name)
        else label_text(labels)
    )


def _with_samples(array: Any, rows: np.ndarray, ids: np.ndarray) -> Any:
    chosen = take(array, rows.clip(0), 0)
    values = bare(chosen)
    if (rows < 0).any():
        values = to_numpy(values)
        values = values.astype(np.result_type(values, np.float32))
        values[rows < 0] = np.nan
    if is_xarray(array):
        return chosen.copy(data=to_numpy(values)).assign_coords({array.dims[0]: ids})
    if is_pandas(array):
        return type(array)(to_numpy(values), ids, array.columns)
    return replace(chosen, values=values, labels=[ids, *chosen.labels[1:]])


def present_rows(array: Any) -> np.ndarray:
    """The samples that have any value."""
    return np.flatnonzero(np.isfinite(survey(as_samples(bare(array)), np.zeros(0, np.int64)).by_sample[0]))


def leading_array(X: Any) -> Any:
    """X itself, or of aligned arrays one whose ids the samples go by."""
    return max(X.values(), key=lambda array: _ids(array) is not None) if isinstance(X, Mapping) else X

"""The data of a study, read once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Self

import numpy as np
import torch

from tensorreg.labels.columns import is_absent, read_numbers
from tensorreg.labels.labels import bare
from tensorreg.labels.outputs import to_numpy
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.choose import Expectation, shape_of
from tensorreg.runtime import checkpoint
from tensorreg.samples import resolve_device
from tensorreg.samples.convert import check_array_like, is_dict
from tensorreg.study.arrays import Array, read_array
from tensorreg.study.covariates import Coding, Covariates, NumericText
from tensorreg.study.matching import Data, id_ranks, leading_array, pair_rows, row_labels, sample_ids

SINGLE = ""  # the name of the array where X is not a dict


@dataclass(frozen=True, eq=False)
class Study:
    """Arrays, and what is known of each sample, all checked and with their rows in one order.

    It holds no estimator, and nothing that is learnt from the samples. So any rows of it can train a model.
    """

    arrays: dict[str, Array]
    known_outcome: Outcome | None
    covariates: Covariates
    weights: np.ndarray  # (n,)
    groups: np.ndarray | None = None  # (n,)
    offset: np.ndarray | None = None  # (n,), or with a column for each class
    ids: np.ndarray | None = None
    weighted: bool = False  # whether weights were given
    # Each sample's place among X's sorted ids, where those are out of order. Folds and permutations are drawn
    # in that order, so shuffling the rows of a labelled X changes no result.
    ranks: np.ndarray | None = None
    is_in_given_order: bool = True  # false if the arrays of a dict give the samples no order
    only_predicts: bool = False  # true in a fold, where the parts of a blend need no summary
    positions: np.ndarray | None = None  # (n,): each sample's time, if neighbours in time may be alike
    lacks_gaps: bool = False  # true once X has been found to have none
    is_permuted: bool = False  # true in a permutation's fold, where not even the whole model needs a summary

    @classmethod
    def read(
        cls,
        X: Data,
        y: Data = None,
        covariates: Data = None,
        sample_weight: Data = None,
        groups: Data = None,
        offset: Data = None,
        *,
        expects: Expectation,
        numeric_text: NumericText = "quantity",
        coding: Coding | None = None,
        order: Data = None,
        fill_covariates: bool = False,
    ) -> Self:
        """`expects` says how to read y. New samples for a fitted model come with the `coding` of its fit."""
        columns = {"y": y, "covariates": covariates, "sample_weight": sample_weight}
        columns |= {"groups": groups, "offset": offset}
        by_rows = _is_rows(order)
        columns |= {} if by_rows or order is None else {"order": order}
        for name, column in columns.items():
            check_array_like(column, name)
        paired = pair_rows(_read_arrays(X), columns)
        leader = leading_array(paired.arrays)
        shape = tuple(bare(leader).shape)
        given = paired.columns
        if y is not None:
            _check_length(shape_of(given["y"]), shape)
        weights = read_weights(given["sample_weight"], shape[0])
        outcome = None if y is None else expects.read(given["y"], weights, given["offset"])
        if outcome is not None:
            shift = outcome.offset
        else:
            shift = None if offset is None else expects.read_offset(given["offset"], shape[0])
        return cls(
            {name: Array(array) for name, array in paired.arrays.items()},
            outcome,
            Covariates.read(given["covariates"], shape[0], numeric_text, coding, fill_covariates),
            weights,
            None if groups is None else read_groups(given["groups"], shape[0]),
            shift,
            sample_ids(leader, *given.values()),
            sample_weight is not None,
            None if checkpoint.begun_in_given_order() else id_ranks(leader),
            paired.is_in_given_order,
            positions=np.arange(shape[0]) if by_rows else _read_positions(given.get("order"), shape[0]),
        )

    def __setstate__(self, state: dict[str, Data]) -> None:
        """A pickled `Evaluation` of the third release holds a study with other fields."""
        if "target" in state:
            X = state["X"]
            outcome = state["target"]
            names = None if state["covariate_names"] is None else np.array(state["covariate_names"])
            state = {
                "arrays": {name: Array(array) for name, array in _by_name(X).items()},
                "known_outcome": outcome,
                "covariates": Covariates(state["covariates"], names, state["levels"], state["categories"]),
                "weights": outcome.weights,
                "offset": outcome.offset,
                **{name: state[name] for name in ("groups", "ids", "weighted")},
            }
        vars(self).update(state)

    @property
    def n(self) -> int:
        return len(self.weights)

    @property
    def outcome(self) -> Outcome:
        if self.known_outcome is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        return self.known_outcome

    @property
    def is_dict(self) -> bool:
        return SINGLE not in self.arrays

    def single_array(self, user: str) -> Array:
        """The one array, for a `user` that takes no dict of them."""
        if self.is_dict:
            raise ValueError(
                f"X is a dict, and {user} takes one array. Pass one of the arrays, or use "
                "TensorEnsembleRegressor or TensorEnsembleClassifier (model=ensemble)."
            )
        return self.arrays[SINGLE]

    @property
    def X(self) -> Data:
        """The arrays in the form in which they were given."""
        return self._as_x({name: array.data for name, array in self.arrays.items()})

    @property
    def held_X(self) -> Data:
        """The same as `Samples`, without labels."""
        return self._as_x({name: array.on() for name, array in self.arrays.items()})

    def _as_x(self, arrays: dict[str, Data]) -> Data:
        return arrays if self.is_dict else arrays[SINGLE]

    @property
    def index(self) -> np.ndarray | None:
        """The labels that the rows of `X` have."""
        return row_labels(leading_array(self.X))

    @cached_property
    def order(self) -> np.ndarray:
        """The rows in the order in which a fit takes them."""
        return np.arange(self.n) if self.ranks is None else np.argsort(self.ranks)

    @cached_property
    def used(self) -> np.ndarray:
        """The rows of positive weight, in that order."""
        return self.order[self.weights[self.order] > 0]

    @cached_property
    def units(self) -> np.ndarray:
        """Each sample's group, or the sample itself, numbered from 0."""
        labels = np.argsort(self.order) if self.groups is None else self.groups
        return np.unique(labels, return_inverse=True)[1]

    def take(self, rows: np.ndarray) -> Self:
        if np.array_equal(rows, np.arange(self.n)):
            return self

        def chosen(column: np.ndarray | None) -> np.ndarray | None:
            return None if column is None else column[rows]

        return replace(
            self,
            arrays={name: array.take(rows) for name, array in self.arrays.items()},
            known_outcome=None if self.known_outcome is None else self.known_outcome.take(rows),
            covariates=self.covariates.take(rows),
            weights=self.weights[rows],
            groups=chosen(self.groups),
            offset=chosen(self.offset),
            ids=chosen(self.ids),
            ranks=chosen(self.ranks),
            positions=chosen(self.positions),
        )

    def filled_from(self, train: np.ndarray) -> Self:
        """With the gaps in its covariates filled from the `train` rows alone."""
        if self.covariates.gaps is None:
            return self
        return replace(self, covariates=self.covariates.filled_from(train))

    def with_array(self, array: Array) -> Self:
        return replace(self, arrays={SINGLE: array})

    def with_outcome(self, outcome: Outcome) -> Self:
        """With other outcomes or weights, as a permutation or a resample has them."""
        return replace(self, known_outcome=outcome, weights=outcome.weights, offset=outcome.offset)

    def in_given_order(self) -> Self:
        """For folds that the user made, which number the rows as they were given."""
        return replace(self, ranks=None)

    def held(self, device: str | torch.device | None) -> Self:
        """With all the arrays as `Samples` on one device: `device`, or else a GPU that one of them is on."""
        if all(array.samples is not None for array in self.arrays.values()):
            return self
        devices = [resolve_device(device, bare(array.source)) for array in self.arrays.values()]
        chosen = max(devices, key=lambda each: each.type != "cpu")
        arrays = {name: replace(array, samples=array.on(chosen)) for name, array in self.arrays.items()}
        return replace(self, arrays=arrays)

    def released(self) -> Self:
        """Without the copies that `held` made."""
        arrays = {name: replace(array, samples=None) for name, array in self.arrays.items()}
        return replace(self, arrays=arrays)


def _by_name(X: Data) -> Mapping[str, Data]:
    return X if is_dict(X) else {SINGLE: X}


def _read_arrays(X: Data) -> dict[str, Data]:
    if is_dict(X) and not (X and all(isinstance(key, str) and key and "/" not in key for key in X)):
        raise ValueError(f"A dict of arrays needs names that are text without '/'; got {list(X)!r}.")
    return {
        name: read_array(array, f"The array {name!r}" if name else "X") for name, array in _by_name(X).items()
    }


def _check_length(y_shape: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if not y_shape:
        raise ValueError("y must hold one value per sample; got shape ().")
    if y_shape[0] == shape[0]:
        return
    axes = [axis for axis, size in enumerate(shape) if size == y_shape[0]]
    hint = ""
    if axes:
        is_last = axes[-1] == len(shape) - 1
        hint = (
            f" Axis {axes[-1]} of X{' (the last axis)' if is_last else ''} has that length: samples belong "
            f"on axis 0, so pass np.moveaxis(X, {-1 if is_last else axes[-1]}, 0)."
        )
    raise ValueError(f"X has {shape[0]} samples (shape {shape}) but y has {y_shape[0]}.{hint}")


def read_weights(sample_weight: Data, count: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(count)
    if np.isscalar(sample_weight):
        sample_weight = np.full(count, sample_weight)
    weights = read_numbers(sample_weight, "sample_weight", count)
    for position in np.flatnonzero(weights < 0)[:1]:
        raise ValueError(f"sample_weight is negative at position {position}.")
    if not weights.any():
        raise ValueError("sample_weight must contain at least one non-zero weight; all are zero.")
    return weights


def _is_rows(order: Data) -> bool:
    if isinstance(order, str) and order != "rows":
        raise ValueError(f"order must be 'rows', or hold each sample's time or position; got {order!r}.")
    return isinstance(order, str)


def _read_positions(order: Data, count: int) -> np.ndarray | None:
    """Numbers, dates or durations, as numbers."""
    if order is None:
        return None
    times = to_numpy(order)
    if times.dtype.kind == "O" and all(isinstance(time, date) or is_absent(time) for time in times.flat):
        import pandas as pd

        times = pd.to_datetime(times.ravel(), utc=True).tz_localize(None).to_numpy()
    if times.dtype.kind in "mM" and times.size:
        times = (times - np.sort(times, axis=None)[0]) / np.timedelta64(1, "s")
    return read_numbers(times, "order", count)


def read_groups(groups: Data, count: int) -> np.ndarray:
    """An id for each sample. One without would be a group of its own, and meet its subject in training."""
    ids = to_numpy(groups)
    if ids.shape != (count,):
        raise ValueError(
            f"groups must hold one value for each of the {count} samples; got shape {ids.shape}."
        )
    if ids.dtype.kind in "fOUM":
        for position, group in enumerate(ids.tolist()):
            if is_absent(group) or not str(group).strip():
                raise ValueError(f"groups is missing at position {position}. Give every sample its group.")
    return ids.astype(str) if ids.dtype.kind == "O" else ids

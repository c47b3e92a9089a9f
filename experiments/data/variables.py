"""The target, covariates, groups, weights and offset, coded as in the fit."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from experiments.data.options import Options
from experiments.data.rows import id_parts
from experiments.data.subjects import Subjects
from tensorreg.io.tables.columns import Column
from tensorreg.labels.events import as_events, check_follow_up, marks_censoring
from tensorreg.labels.names import (
    is_index_name,
    listing,
    name_key,
    natural_key,
    repeated,
    respellings,
)
from tensorreg.study.levels import MISSING_LEVEL, Levels, Shares, dummies, level_shares

Coding = Mapping[str, Any]


@dataclass(frozen=True)
class Variables:
    """Columns with a row per sample."""

    target: Column | None
    covariates: list[Column]
    others: dict[str, Column]  # groups, sample_weight and offset, under their names in `Dataset`
    outcomes: tuple[Column, ...] = ()  # in place of `target`, where there are several

    @classmethod
    def select(cls, subjects: Subjects, options: Options, needs_target: bool) -> Self:
        covariates = [column for name in options.covariates for column in subjects.columns(name, options)]
        names = {"groups": options.groups, "sample_weight": options.weights, "offset": options.offset}
        names |= {"event": options.event, "order": options.time_column}
        others = {role: _single(subjects, name, options) for role, name in names.items() if name is not None}
        if len(outcomes := [own for name in options.targets for own in subjects.columns(name, options)]) > 1:
            if twice := repeated(column.name for column in (*outcomes, *covariates)):
                raise ValueError(f"{listing(twice)} is listed twice among the targets and covariates.")
            return cls(None, covariates, others, tuple(outcomes))
        if outcomes:
            target: Column | None = outcomes[0]
        else:
            target = _only_other(subjects, [*covariates, *others.values()], needs_target)
        if target is not None and any(
            (own.name, own.source) == (target.name, target.source) for own in covariates
        ):
            raise ValueError(f"{target.name!r} is the target, so it cannot be a covariate too.")
        return cls(target, covariates, others)

    @property
    def columns(self) -> list[Column]:
        return [*filter(None, [self.target]), *self.covariates, *self.others.values()]

    def take(self, positions: np.ndarray) -> Self:
        return replace(
            self,
            target=self.target and self.target.take(positions),
            covariates=[column.take(positions) for column in self.covariates],
            others={role: column.take(positions) for role, column in self.others.items()},
            outcomes=tuple(column.take(positions) for column in self.outcomes),
        )

    def complete(self, ids: np.ndarray, drop: bool, fills: bool = False) -> np.ndarray:
        """The positions of the samples that have every value. If it `fills`, covariates may have gaps."""
        if "event" in self.others and self.target is not None and self.target.missing().any():
            name = f"{self.target.name!r} in {self.target.source}"
            check_follow_up(_events(self.others["event"]), self.target.missing(), name)
        whole = np.ones(len(ids), dtype=bool)
        for column in (replace(self, covariates=[]) if fills else self).columns:
            missing = column.missing()
            if not missing.any():
                continue
            problem = f"{column.name!r} in {column.source} is missing for sample(s) {listing(ids[missing])}"
            if not drop:
                advice = "Fill it in, or set data.drop_incomplete=true to leave them out."
                if any(column is covariate for covariate in self.covariates):
                    advice += " In a fit, data.fill_covariates=true fills it from the training folds."
                raise ValueError(f"{problem}. {advice}")
            warnings.warn(f"{problem}; left out.", stacklevel=2)
            whole &= ~missing
        if not whole.any():
            raise ValueError("No sample is left: each lacks one of the values asked for.")
        return np.flatnonzero(whole)

    def code(self, options: Options, fitted: Coding | None) -> tuple[dict[str, Any], dict[str, Any]]:
        """The fields of a `Dataset`, and the part of its coding that repeats them."""
        declared = set(map(name_key, options.categorical))
        if unused := declared - {name_key(column.name) for column in self.columns}:
            raise ValueError(
                f"data.categorical names {listing(unused)}, which is neither the target nor a covariate."
            )
        for column in (*self.columns, *self.outcomes):
            column.note_codes()
        fields: dict[str, Any] = {
            role: _classes(column, declared) if role == "groups" else _finite(column, column.numbers())
            for role, column in self.others.items()
            if role not in ("event", "order")
        }
        if "order" in self.others:
            fields["order"] = _times(self.others["order"])
        if "event" in self.others:
            fields["event"] = _events(self.others["event"])
        if self.outcomes:
            named = [column.name for column in self.outcomes]
            fields |= {"y": np.column_stack([_finite(own, own.numbers()) for own in self.outcomes])}
            fields |= {"outcome_names": named, "target_name": listing(named, 4, quote=False)}
        if self.target is not None:
            as_text = name_key(self.target.name) in declared or (fitted or {}).get("target_is_text")
            numeric = self.target.is_numeric() and not as_text
            y = (
                _numbers(self.target)
                if numeric or self.target.cells.dtype == bool
                else _classes(self.target, declared)
            )
            fields |= {
                "y": y,
                "target_name": self.target.name,
                "positive": _later_level(self.target) if y.dtype.kind == "U" else None,
                "grades": options.grades or list(self.target.order or self.target.value_labels),
            }
        if fitted is None:
            columns, levels = self.covariates, [_levels(column, declared) for column in self.covariates]
        else:
            columns, levels = _as_fitted(self.covariates, fitted)
        blocks = list(map(_coded, columns, levels))
        if names := [name for block in blocks for name in block]:
            fields |= {
                "covariates": np.column_stack([values for block in blocks for values in block.values()]),
                "covariate_names": names,
            }
        if categories := [_categories(column) for column, own in zip(columns, levels) if own is not None]:
            fields["categories"] = np.column_stack(categories)
        coding = {
            "target": options.target,
            "event": options.event,
            "target_is_text": "y" in fields and fields["y"].dtype.kind == "U",
            "covariates": [
                {"name": column.name, "levels": own and list(own), "is_named": column.is_named}
                | ({} if own is None else {"shares": list(own.values())[1:]})
                for column, own in zip(columns, levels)
            ],
            "offset": self.others["offset"].name if "offset" in self.others else None,
        }
        return fields, coding


def _single(subjects: Subjects, name: str, options: Options) -> Column:
    columns = subjects.columns(name, options)
    if len(columns) != 1:
        raise ValueError(f"{name} must hold one value per sample; it has {len(columns)} columns.")
    return columns[0]


def _only_other(subjects: Subjects, used: list[Column], needed: bool) -> Column | None:
    """The table's one column that has no other role."""
    taken = {
        *id_parts(subjects.id_column),
        *filter(is_index_name, subjects.table.names if subjects.table else ()),
        *(column.name for column in used),
    }
    left = [column for column in subjects.table.columns if column.name not in taken] if subjects.table else []
    if len(left) == 1 or not needed:
        return left[0] if len(left) == 1 else None
    if not left:
        raise ValueError("This model needs a target: set data.y to its file, or data.target to its column.")
    names = listing([column.name for column in left], 20)
    raise ValueError(f"{left[0].source} has several columns; set data.target to one of {names}.")


def _events(column: Column) -> np.ndarray:
    """1 where the event happened, and NaN where that is not known."""
    words = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}
    texts = np.char.lower(column.text())
    censored = [code for label, code in column.value_labels.items() if marks_censoring(label)]
    if censored and len(column.value_labels) == 2:  # the labels settle it, whatever the codes
        return np.where(column.missing(), np.nan, column.numbers() != censored[0])
    is_spelled = np.isin(texts, list(words)) | column.missing()
    if column.is_numeric() or (column.value_labels and not is_spelled.all()):
        return as_events(column.numbers(), column.name)
    for position in np.flatnonzero(~is_spelled)[:1]:
        raise ValueError(
            f"{column.where(position)} holds {str(column.text()[position])!r}. An event is 1 or 0."
        )
    return as_events(np.array([words.get(text, np.nan) for text in texts]), column.name)


def _times(column: Column) -> np.ndarray:
    """Numbers, or dates as seconds. Only ISO dates are read, since 03/04 can be either of two days."""
    if column.is_numeric():
        return _finite(column, column.numbers())
    dates = pd.to_datetime(column.text(), format="ISO8601", errors="coerce", utc=True)
    for position in np.flatnonzero(dates.isna())[:1]:
        raise ValueError(
            f"{column.where(position)} holds {str(column.text()[position])!r}. data.order needs numbers, or "
            "dates such as 2024-03-31 or 2024-03-31T14:05."
        )
    return (dates - dates.min()).total_seconds().to_numpy()


def _categories(column: Column) -> np.ndarray:
    """The text of a covariate. A gap that is left by now is to be a level of its own."""
    return np.where(column.missing(), MISSING_LEVEL, column.text())


def _later_level(target: Column) -> str | None:
    """Of two classes, the one that the source lists later: the higher code, or a factor's second level."""
    present = set(target.text().tolist())
    levels = [level for level in target.levels if level in present]
    return levels[1] if len(levels) == len(present) == 2 else None


def _finite(column: Column, values: np.ndarray) -> np.ndarray:
    for position in np.flatnonzero(np.isinf(values))[:1]:
        raise ValueError(f"{column.where(position)} holds infinity.")
    return values


def _numbers(column: Column) -> np.ndarray:
    try:
        values = column.values()
    except ValueError as error:
        raise ValueError(f"{error} If the column holds categories, list it in data.categorical.") from error
    return _finite(column, values)


def _classes(column: Column, declared: set[str]) -> np.ndarray:
    if name_key(column.name) not in declared:
        for first, second in respellings(column.factorize()[1]):
            raise ValueError(
                f"Column {column.name!r} of {column.source} has both {first!r} and {second!r}. Spell them "
                "alike, or list the column in data.categorical if they are different categories."
            )
    return column.text()


def _levels(column: Column, declared: set[str]) -> Shares | None:
    """The categories of a covariate, of which the first is the reference; None for numbers."""
    if column.is_numeric() and not column.is_factor and name_key(column.name) not in declared:
        return None
    text = _classes(column, declared)
    levels = sorted(set(text.tolist()), key=natural_key)
    measures = [re.fullmatch(r"[-+]?[\d.,]+ ?([^\W\d]+|%)", level) for level in levels]
    declared_so = column.is_factor or name_key(column.name) in declared
    if (
        len(levels) > 2
        and not declared_so
        and len({found and found[1] for found in measures}) == 1
        and measures[0]
    ):
        raise ValueError(
            f"Covariate {column.name!r} holds numbers with a unit ({listing(levels, 3)}). Remove the unit, "
            "or list the column in data.categorical."
        )
    return level_shares(column.name, _categories(column))


def _as_fitted(columns: list[Column], fitted: Coding) -> tuple[list[Column], list[Shares | None]]:
    """The covariates in the order of the fit, and its levels. Only those without a name go by order."""
    if "covariates" not in fitted:  # a model that was fitted in Python, on numbers
        return columns, [None] * len(columns)
    names = [own["name"] for own in fitted["covariates"]]
    if len(columns) != len(names):
        raise ValueError(
            f"The model was fitted with {len(names)} covariate(s) ({listing(names) or 'none'}), "
            f"but data.covariates gives {len(columns)}."
        )
    keys = [name_key(column.name) for column in columns]
    found = [keys.index(key) if keys.count(key) == 1 else None for key in map(name_key, names)]
    spare = [position for position in range(len(columns)) if position not in found]
    for place, own in enumerate(fitted["covariates"]):
        if found[place] is None:
            found[place] = position = spare.pop(0)
            # Earlier releases did not store this, and numbered the columns of a matrix after its file.
            was_named = own.get("is_named", not re.fullmatch(r".* \d+", own["name"]))
            if was_named and columns[position].is_named and keys[position] != name_key(own["name"]):
                raise ValueError(
                    f"The model needs the covariate {own['name']!r}, but data.covariates gives "
                    f"{listing(column.name for column in columns)}. Name the columns as in the fit."
                )
    columns = [columns[position] for position in found if position is not None]
    return columns, list(map(fitted_levels(fitted).get, names))


def fitted_levels(coding: Coding) -> Levels:
    """Earlier releases stored no shares, so there all levels count alike."""
    found = {}
    for own in (own for own in coding.get("covariates", ()) if own["levels"] is not None):
        shares = own.get("shares") or [1 / len(own["levels"])] * (len(own["levels"]) - 1)
        found[own["name"]] = dict(zip(own["levels"], [1 - sum(shares), *shares]))
    return found


def _coded(column: Column, levels: Shares | None) -> dict[str, np.ndarray]:
    """One covariate: itself, or a 0/1 column for each level but the first."""
    if levels is not None:
        return dummies(column.name, _categories(column), levels)
    return {column.name: _numbers(column).astype(np.float64) if column.is_numeric() else column.numbers()}

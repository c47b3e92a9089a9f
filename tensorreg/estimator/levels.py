"""Covariates that are categories, such as site: a 0/1 column for each level but the first."""

import warnings
from typing import Any

import numpy as np

from tensorreg.estimator.labels import is_pandas
from tensorreg.estimator.names import as_labels, listing, locate, natural_key

Shares = dict[str, float]  # of the training samples at each level; the first is the reference
Levels = dict[str, Shares]  # by covariate


def code_levels(covariates: Any, fitted: Levels | None = None) -> tuple[Any, Levels]:
    """A pandas table as numbers, and the levels of its text and categorical columns, unless a fit has them.

    Anything else is returned as it is.
    """
    if not is_pandas(covariates):
        return covariates, fitted or {}
    import pandas as pd  # slow to import, unless the caller has

    table, levels, columns = pd.DataFrame(covariates), dict(fitted or {}), {}
    numeric = list(map(pd.api.types.is_numeric_dtype, table.dtypes))
    if all(numeric) and not levels.keys() & set(map(str, table.columns)):
        return covariates.astype(np.float64), levels
    for (label, column), is_number in zip(table.items(), numeric):
        if (name := str(label)) not in levels and is_number:
            columns[name] = column.to_numpy(np.float64, na_value=np.nan)
            continue
        for position in np.flatnonzero(column.isna())[:1]:
            raise ValueError(f"The covariate {name!r} is missing at position {position}.")
        text = as_labels(column)
        if fitted is None:
            levels[name] = level_shares(name, text)
        elif name not in levels:
            raise ValueError(f"The covariate {name!r} holds categories, and the fit had none of that name.")
        columns |= dummies(name, text, levels[name])
    return pd.DataFrame(columns, table.index), levels


def level_shares(name: str, text: np.ndarray) -> Shares:
    counts = dict(zip(*(each.tolist() for each in np.unique(text, return_counts=True))))
    levels = sorted(counts, key=natural_key)
    if len(levels) == len(text) > 2:
        raise ValueError(
            f"Covariate {name!r} is text that differs for every sample ({listing(levels, 3)}), "
            "so its categories would fit any target."
        )
    return {level: counts[level] / len(text) for level in levels}


def dummies(name: str, text: np.ndarray, shares: Shares) -> dict[str, np.ndarray]:
    """The columns by name. A level that the fit never saw, such as a new site, is the average level."""
    levels, (own, codes) = list(shares), np.unique(text, return_inverse=True)
    positions = np.array([locate([level], levels)[0] for level in own])
    table = (positions[codes, None] == np.arange(1, len(levels))).astype(np.float64)
    if (positions < 0).any():
        warnings.warn(
            f"Covariate {name!r} has {listing(own[positions < 0])}, which the fit never saw; it knows "
            f"{listing(levels, 20)}. Those samples are scored as of the average level.",
            stacklevel=2,
        )
        table[positions[codes] < 0] = list(shares.values())[1:]
    return {f"{name}={level}": column for level, column in zip(levels[1:], table.T)}

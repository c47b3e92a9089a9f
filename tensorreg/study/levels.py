"""Covariates that are categories, such as site: a 0/1 column for each level but the first."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import as_labels, as_text, listing, locate, natural_key
from tensorreg.runtime.libraries import is_pandas

if TYPE_CHECKING:
    import pandas as pd

Shares = dict[str, float]  # of the training samples at each level; the first is the reference
Levels = dict[str, Shares]  # by covariate

MISSING_LEVEL = "not recorded"


def code_levels(covariates: Any, fitted: Levels | None = None) -> tuple[Any, Levels]:
    """A pandas table as numbers, and the levels of its columns of text, unless a fit has them.

    Anything else is returned as it is.
    """
    if not is_pandas(covariates):
        return covariates, fitted or {}
    import pandas as pd  # slow to import, unless the caller has

    table = pd.DataFrame(covariates)
    levels = dict(fitted or {})
    columns = {}
    numbers = [
        None if str(label) in levels else _as_numbers(column, fitted is not None)
        for label, column in table.items()
    ]
    if all(values is not None for values in numbers):
        return covariates, levels
    for (label, column), values in zip(table.items(), numbers):
        name = str(label)
        if values is not None:
            columns[name] = values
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


def _as_numbers(column: "pd.Series", fitted_so: bool) -> np.ndarray | None:
    """Whatever reads as numbers is a quantity, as in every release, but for categories that are text."""
    is_categorical = column.dtype == "category"
    if is_categorical and not fitted_so and column.cat.categories.dtype.kind not in "biuf":
        return None
    try:
        values = column.astype(object).where(column.notna(), np.nan).to_numpy(np.float64)
    except (TypeError, ValueError):
        return None
    if is_categorical and not fitted_so:
        message = f"The covariate {column.name!r} is categorical, but its numbers are fitted as a quantity."
        warnings.warn(f"{message} For levels, use .cat.rename_categories(str).", stacklevel=caller_level())
    return values


def declare_categories(covariates: Any) -> Any:
    """A pandas table in which text and categories count as levels even if they read as numbers."""
    if not is_pandas(covariates):
        return covariates
    table = (covariates.to_frame() if covariates.ndim == 1 else covariates).infer_objects()
    texts = [name for name, kind in table.dtypes.items() if kind.kind not in "biuf"]
    if not texts:
        return covariates.astype(np.float64)
    table = table.copy()
    for name in texts:
        table[name] = table[name].astype(object).map(as_text, "ignore").astype("category")
    return table


def with_missing_level(covariates: Any) -> Any:
    """A table from `declare_categories`, in which the gaps of each categorical column are one more level."""
    if not is_pandas(covariates) or covariates.ndim == 1:
        return covariates
    table = covariates.copy()
    for name, column in covariates.select_dtypes("category").items():
        table[name] = column.astype(object).where(column.notna(), MISSING_LEVEL).astype("category")
    return table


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
    levels = list(shares)
    given, codes = np.unique(text, return_inverse=True)
    positions = np.array([locate([level], levels)[0] for level in given])
    table = (positions[codes, None] == np.arange(1, len(levels))).astype(np.float64)
    if (positions < 0).any():
        warnings.warn(
            f"Covariate {name!r} has {listing(given[positions < 0])}, which the fit never saw; it knows "
            f"{listing(levels, 20)}. Those samples are scored as of the average level.",
            stacklevel=caller_level(),
        )
        table[positions[codes] < 0] = list(shares.values())[1:]
    return {f"{name}={level}": column for level, column in zip(levels[1:], table.T)}

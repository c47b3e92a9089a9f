"""Numbers that stand for something else: those that a file or its user declares, and likely others."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_USUAL = [sign * int(digit * count) for digit in "987" for count in range(1, 8) for sign in (-1, 1)]
_CODES = [code for code in _USUAL if code < 0 or code >= 99] + [-32767, -32768, -999.9, -99.9, -9.99, -999.99]
_MOST_SEEN = 2**22
DECLARING = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "valid_range",
    "valid_min",
    "valid_max",
    "_Unsigned",
)


def _holds(values: np.ndarray, codes: Any) -> np.ndarray:
    """In the values' own precision, to which the codes were rounded when they were stored."""
    with np.errstate(over="ignore"):
        return np.isin(values, np.asarray(codes, values.dtype if values.dtype.kind == "f" else None))


def without_codes(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """With NaN for the codes; no copy if there is none."""
    if not len(codes) or values.dtype.kind not in "iuf" or not (found := _holds(values, codes)).any():
        return values
    return np.where(found, np.nan, values)


def decoded(values: np.ndarray, declared: Mapping[str, Any]) -> np.ndarray:
    """Stored values as the CF conventions' attributes say to read them. Gaps are judged before scaling."""
    if values.dtype.kind not in "iuf" or not declared:
        return values
    own = {key: np.ravel(value) for key, value in declared.items()}
    gaps = _holds(values, [float(code) for key in DECLARING[:2] for code in own.get(key, ())])
    if values.dtype.kind == "i" and own.get("_Unsigned", [""])[0] in ("true", b"true"):
        values = values.view(values.dtype.str.replace("i", "u"))
    low, high = own.get(
        "valid_range", [own.get("valid_min", [-np.inf])[0], own.get("valid_max", [np.inf])[0]]
    )
    scale, offset = own.get("scale_factor", [1])[0], own.get("add_offset", [0])[0]
    unpacked = values if (scale, offset) == (1, 0) else values * np.float64(scale) + np.float64(offset)
    # Some programs state the range in the unpacked unit, which its type then shows.
    judged = unpacked if isinstance(high, np.floating) and values.dtype.kind != "f" else values
    gaps = gaps | (judged < low) | (judged > high)
    return np.where(gaps, np.nan, unpacked) if gaps.any() else unpacked


def note_codes(values: np.ndarray, source: str) -> None:
    """Warn of usual codes that lie apart from the other values of their variables, which are the columns."""
    if values.dtype.kind not in "if" or not values.size:
        return
    table = np.asarray(values[: max(2, _MOST_SEEN * len(values) // values.size)])
    table = table.reshape(len(table), -1)
    coded, found = _holds(table, _CODES), []
    for code in np.unique(table[coded]):
        own = table[:, (table == code).any(0)]
        # A code of the same sign may stand beside it, as −8 does beside −9.
        known = np.isfinite(own) & ~(_holds(own, _CODES) & (own * float(code) > 0))
        low, high = (
            f(own.astype(float), 0, where=known, initial=end)
            for f, end in ((np.min, np.inf), (np.max, -np.inf))
        )
        if code < 0:
            apart = ((low >= 0) | (low - code > 2 * (high - low))) & (low > code / 2)
        else:
            apart = np.full(len(low), code > 2 * np.max(table, where=~coded & np.isfinite(table), initial=0))
        if 2 * (apart & known.any(0)).sum() > len(low):
            found.append(f"{code:g}")
    if found:
        warnings.warn(
            f"{source} holds {' and '.join(found)}, far from its other values. If that is a code for a "
            f"missing value, declare it with missing_values (data.missing_values=[{','.join(found)}]).",
            stacklevel=3,
        )

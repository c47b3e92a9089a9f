"""Numbers that stand for something else: those that a file or its user declares, and likely others."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tensorreg.labels.names import as_text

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
    numbers = {key: np.ravel(value) for key, value in declared.items() if np.ravel(value).dtype.kind in "iuf"}
    if len(numbers.get("valid_range", ())) == 2:
        numbers["valid_min"], numbers["valid_max"] = np.split(numbers["valid_range"], 2)
    stored = values.dtype
    values = values.view(_meant_type(stored, declared.get("_Unsigned"), numbers))
    # An attribute of the stored type has the same bits as the values, and is meant as they are.
    numbers = {key: _as_meant(value, stored, values.dtype) for key, value in numbers.items()}
    gaps = _holds(values, [code for key in DECLARING[:2] for code in numbers.get(key, ())])
    scale = numbers.get("scale_factor", [1])[0]
    offset = numbers.get("add_offset", [0])[0]
    unpacked = values if (scale, offset) == (1, 0) else values * np.float64(scale) + np.float64(offset)
    for key, is_beyond in (("valid_min", np.less), ("valid_max", np.greater)):
        if key in numbers:
            # Some programs state the range in the unpacked unit, which its type then shows.
            judged = unpacked if numbers[key].dtype.kind == "f" and stored.kind != "f" else values
            with np.errstate(over="ignore"):
                bound = numbers[key].astype(judged.dtype) if stored.kind == "f" else numbers[key]
            gaps = gaps | is_beyond(judged, bound[0])
    return np.where(gaps, np.nan, unpacked) if gaps.any() else unpacked


def _meant_type(stored: np.dtype, unsigned: Any, numbers: Mapping[str, np.ndarray]) -> np.dtype:
    """Classic netCDF has no unsigned types. `_Unsigned` marks them, or a valid range that only they hold."""
    flag = as_text(np.ravel(unsigned)[0]).lower()
    if stored.kind == "u" and flag == "false":
        return np.dtype(stored.str.replace("u", "i"))
    if stored.kind != "i":
        return stored
    highest = numbers.get("valid_max", np.zeros(1))
    is_wider = highest.dtype.kind in "iu" and np.iinfo(stored).max < int(highest[0]) < 2 ** (
        8 * stored.itemsize
    )
    by_range = is_wider and numbers.get("valid_min", [0])[0] >= 0
    return np.dtype(stored.str.replace("i", "u")) if flag == "true" or by_range else stored


def _as_meant(attribute: np.ndarray, stored: np.dtype, meant: np.dtype) -> np.ndarray:
    is_alike = attribute.dtype.kind in "iu" and stored != meant
    return attribute.astype(meant) if is_alike else attribute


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

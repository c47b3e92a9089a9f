"""Times to an event, in the forms that users have them."""

from typing import Any

import numpy as np

from tensorreg.labels.labels import is_pandas
from tensorreg.labels.names import listing, name_key
from tensorreg.labels.outputs import to_numpy

RECORD = np.dtype([("event", bool), ("time", np.float64)])


def is_survival(y: Any) -> bool:
    """Whether `y` is a structured array, as scikit-survival makes them."""
    return isinstance(y, np.ndarray) and y.dtype.names is not None


def read_survival(y: Any) -> np.ndarray:
    """Checked records of `event` and `time`, from a structured array or a DataFrame with those columns."""
    names = list(y.columns if is_pandas(y) and y.ndim == 2 else y.dtype.names if is_survival(y) else ())
    keys = [name_key(str(name)) for name in names]
    if {"event", "time"} <= set(keys):
        names = [names[keys.index(key)] for key in ("event", "time")]
    elif not (is_survival(y) and len(names) == 2):  # scikit-survival's fields go by their order
        found = f"the columns {listing(names)}" if names else f"a {type(y).__name__}"
        raise ValueError(f"y must be a structured array, or a DataFrame with event and time; got {found}.")
    return as_records(*(to_numpy(y[name]) for name in names))


def as_records(event: np.ndarray, time: np.ndarray) -> np.ndarray:
    try:
        events, times = event.astype(np.float64), time.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError("event must be true or false, or 1 or 0, and time must be a number.") from None
    for name, values in (("event", events), ("time", times)):
        for position in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(f"{name} is missing or infinite at position {position}; drop that sample.")
    if not np.isin(events, (0, 1)).all():
        raise ValueError(
            "event must be 1 where it happened and 0 where the time is censored; it has the values "
            f"{listing(map('{:g}'.format, np.unique(events)), quote=False)}. Of competing events, make the "
            "others 0."
        )
    for position in np.flatnonzero(times < 0)[:1]:
        raise ValueError(f"time is negative at position {position}: {times[position]:g}.")
    records = np.empty(len(times), RECORD)
    records["event"], records["time"] = events, times
    return records

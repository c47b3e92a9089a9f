"""A time to an event as trials record it: flags of censoring, durations, and times of follow-up."""

import datetime
import re
import warnings

import numpy as np

from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import name_key

_CENSORING = re.compile(r"cnsr|(is)?censored")
_DOUBTFUL = re.compile(r".*(cnsr|cens(or(ed|ing)?)?(flag|status|ind(icator)?)?)")


def marks_censoring(name: str) -> bool:
    """Whether a column of this name is 0 for an event, as CDISC's CNSR is."""
    return _CENSORING.fullmatch(name_key(name)) is not None


def as_events(flags: np.ndarray, name: str) -> np.ndarray:
    """1 where the event happened, given the column `name`. CDISC numbers the reasons for censoring from 1."""
    if marks_censoring(name):
        message = f"{name!r} marks the censored, so the event is taken to have happened where it is 0."
        warnings.warn(message, stacklevel=caller_level())
        flags = flags.astype(np.float64)
        return np.where(flags >= 0, flags == 0, flags)
    if _DOUBTFUL.fullmatch(name_key(name)):  # such columns are coded either way
        message = f"{name!r} is taken to be 1 for an event. If it is 1 for the censored, name it 'censored'."
        warnings.warn(message, stacklevel=caller_level())
    return flags


def in_days(times: np.ndarray) -> np.ndarray:
    """Durations as days, whatever unit they are stored in, with NaN for NaT. Numbers stay as they are."""
    if times.dtype.kind == "O" and any(
        isinstance(time, datetime.timedelta | np.timedelta64) for time in times.flat
    ):
        import pandas as pd  # slow to import

        times = pd.to_timedelta(times.ravel()).to_numpy().reshape(times.shape)
    if times.dtype.kind == "M":
        raise ValueError("The times are dates. Subtract the date on which each follow-up began.")
    # NumPy's years and months have no fixed length, but their mean ones convert to seconds.
    is_calendar = times.dtype.kind == "m" and np.datetime_data(times.dtype)[0] in "YM"
    times = times.astype("m8[s]") if is_calendar else times
    return times / np.timedelta64(1, "D") if times.dtype.kind == "m" else times


def check_follow_up(events: np.ndarray, lacks_time: np.ndarray, name: str = "time") -> None:
    """Refuse a study that records a time only for the events, before anyone advises dropping the others."""
    censored = events == 0
    lacking = int((lacks_time & censored).sum())
    if 2 * lacking > censored.sum():
        raise ValueError(
            f"{name} is missing for {lacking} of the {censored.sum()} censored samples. Give each the time "
            "for which it was followed without the event. Leaving them out would bias the study."
        )

"""Names, ids and labels as people type them: cleaning, ordering, matching and quoting."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

_DECIMAL = re.compile(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?", re.I | re.A)
# The letters that SPM and CAT put before a file's name, one step after another: swm, smwc1, s8wra, mean.
SPM_PREFIX = r"(?:mean|[abcdfmprsuw\d])+"
_INVISIBLE = "\ufeff\u200b\x1a"  # a byte-order mark, a zero-width space, DOS's end of file


def clean(text: str) -> str:
    """Without the spaces around it, and with accents composed."""
    if text.isascii():  # most cells, and there may be millions
        return text.strip(" \t\r\n\x1a")
    return unicodedata.normalize("NFC", text.strip().strip(_INVISIBLE).strip())


def as_text(value: Any) -> str:
    """A cell or label as text. Whole numbers have no decimal point, and NaN is empty."""
    if type(value) is str:
        return clean(value)
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else clean(str(value))


def as_labels(values: Iterable[Any]) -> np.ndarray:
    return np.array([as_text(value) for value in values], dtype=str)


def name_key(name: str) -> str:
    """Equal for column names that differ only in letter case and in how words are joined."""
    name = unicodedata.normalize("NFKC", clean(name)).casefold().lstrip("#")
    return re.sub(r"[\s_]+|(?<=\w)[.-](?=\w)", "", name)


def channel_key(name: str) -> str:
    """Equal for channels that differ only in letter case, or by the type and the dots that EDF files add."""
    return re.sub(r"^eeg (?=\D)|\.+$", "", name.casefold())


def id_key(label: str) -> str:
    """Equal for ids that differ only in letter case, or as a spreadsheet changes them: 007, 7 and 7.0."""
    number = re.fullmatch(r"0*(\d+)(?:\.0+|(\.\d*[1-9])0*)?", label)
    return number[1] + (number[2] or "") if number else label.casefold()


def is_id_name(name: str) -> bool:
    """Whether a column or an array of this name holds the samples' ids."""
    things = "sample|subject|subj|sub|patient|participant|scan|row"
    return (
        re.fullmatch(
            rf"({things})?ids?|({things})names?|(sample|subject|patient|participant)s?", name_key(name)
        )
        is not None
    )


def is_index_name(name: str) -> bool:
    """Whether pandas or R gives this name to a saved index."""
    return re.fullmatch(r"|row\.names|Unnamed: \d+(\.\d+)*|\.\.\.\d+|index|level_\d+", name) is not None


def is_subject_name(name: str) -> bool:
    """Whether a column of this name says which person or animal each sample is of."""
    things = "subject|subj|sub|patient|participant|person|individual|donor|animal|mouse"
    return re.fullmatch(rf"({things})(id|name|number|no|code)?s?|ptid|usubjid", name_key(name)) is not None


def natural_key(label: str) -> tuple[list[Any], str]:
    """Sorts "week 2" before "week 10"."""
    parts = re.split(r"([0-9]+)", label.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], label


def repeated(labels: Iterable[Any]) -> list[Any]:
    return [label for label, count in Counter(labels).items() if count > 1]


def respellings(labels: Iterable[str]) -> list[tuple[str, str]]:
    """Pairs of distinct labels that differ only in letter case, letter width, spacing or a closing period."""
    seen: dict[str, str] = {}
    pairs = []
    for label in map(str, labels):
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        if seen.setdefault(key, label) != label:
            pairs.append((seen[key], label))
    return pairs


def locate(wanted: Iterable[str], among: Sequence[str] | np.ndarray) -> np.ndarray:
    """The position of each wanted label, or −1. One that is absent as written may match by `id_key`.

    Numbers also match up to rounding.
    """
    wanted = list(wanted)
    exact = {label: position for position, label in enumerate(among)}
    taken = set(wanted)
    spare = [(id_key(label), position) for label, position in exact.items() if label not in taken]
    unclear = {*repeated(key for key, _ in spare), *repeated(map(id_key, taken - exact.keys()))}
    loose = {key: position for key, position in spare if key not in unclear}
    positions = np.array([exact.get(label, loose.get(id_key(label), -1)) for label in wanted], dtype=np.intp)
    return positions if (positions >= 0).all() else _rounded(wanted, list(among), positions)


def _rounded(wanted: list[str], among: list[str], positions: np.ndarray) -> np.ndarray:
    """With numbers matched that agree to the digits of the shorter one, and lie well within a step."""
    if not among or not all(_DECIMAL.fullmatch(label) for label in (*wanted, *among)):
        return positions
    ours, theirs = np.array(wanted, float), np.array(among, float)
    step = min(np.diff(np.unique(side)).min(initial=np.inf) for side in (ours, theirs))
    for at in np.flatnonzero(positions < 0):
        near = int(np.abs(theirs - ours[at]).argmin())
        digits = sorted(-int(Decimal(label).as_tuple().exponent) for label in (wanted[at], among[near]))
        noise = 1e-6 * (step if step < np.inf else abs(ours[at])) + 1e-7 * abs(ours[at])  # as from float32
        room = min(step / 5, max(noise, 0.51 * 10.0 ** -max(digits[0], -9) * (step < np.inf)))
        if digits[1] > 0 and abs(theirs[near] - ours[at]) <= room and near not in positions:
            positions[at] = near
    return positions


def locate_axes(wanted: Sequence[str | None], among: Sequence[str | None]) -> list[int]:
    """The position of each wanted axis, by its name. Axes without a shared name keep their order."""
    keys, own = ([name_key(name or "") for name in names] for names in (wanted, among))
    if set(keys) != set(own):  # names that we made up say something only if all of them agree
        keys = ["" if re.fullmatch(r"(mode|dim)\d+", key) else key for key in keys]
    shared = [own.index(key) if key and own.count(key) == keys.count(key) == 1 else None for key in keys]
    others = (axis for axis in range(len(own)) if axis not in shared)
    return [next(others) if axis is None else axis for axis in shared]


def listing(items: Iterable[Any], most: int = 8, quote: bool = True) -> str:
    """For a message: "'a', 'b' and 3 more"."""
    items = list(items)
    shown = ", ".join(repr(str(item)) if quote else str(item) for item in items[:most])
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")

"""Numbers and lists as a report writes them."""

from collections.abc import Iterable

import numpy as np

from tensorreg.report.page import Cell

MOST_LISTED = 12


def number(value: float | bool | list[float]) -> str:
    """Three significant digits, but a count or a large value whole."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, list):
        return listed(map(number, value)) or "none"
    whole = isinstance(value, int | np.integer) or 999 < abs(value) < 1e7
    return f"{value:,.0f}" if whole else f"{value:.3g}"


def signed(value: float, style: str = ".3g") -> Cell:
    """A cell in the colour that the maps give to the value's sign."""
    return Cell(f"{value:+{style}}", "below" if value < 0 else "above") if value else Cell("0", "quiet")


def listed(texts: Iterable[object], most: int = MOST_LISTED) -> str:
    """The first few, with commas, and how many more there are."""
    texts = list(texts)
    return ", ".join(map(str, texts[:most])) + (f", and {len(texts) - most:,} more" * (len(texts) > most))


def joined(texts: Iterable[str]) -> str:
    """All of them, as a sentence lists them."""
    texts = list(texts)
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def counted(count: int, noun: str, plural: str = "") -> str:
    """A count with its noun."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"

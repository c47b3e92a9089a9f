"""Labels that stand for numbers or dates, written so that their spacing can be read."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date

import numpy as np

from tensorreg.io.tables.numerals import read_alone
from tensorreg.labels.names import as_labels, as_text, locate

TOTALS = ("total", "sum", "mean", "average")

_NUMBER = r"(-?\d+)(?:[.,]0+|[.,](\d+))?"
_PREFIX = r"(?:.*[\W_])?(?:exc?|excitation|em|emission|wl|wavelength|lambda|λ)[\W_]*?(?=\d)"
_WAVELENGTH = re.compile(rf"(?:{_PREFIX}|(?=[\d.,]+[ _]?nm)){_NUMBER}(?:[ _]?nm)?", re.I)
_EXPONENT = re.compile(r"-?\d([.,]\d+)?e[-+]\d+", re.I)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(rf"(?<=\d)[ -]?({'|'.join(_MONTHS)})[a-z]*[ -]?(?=\d)", re.I)
_DATE = re.compile(r"(\d{1,4})([./-])(\d\d?)\2(\d{1,4})")


def plain_labels(labels: Iterable[str]) -> list[str]:
    """250 for "250.0", "ex250" or "250 nm", and 2024-03-15 for "15.03.2024", if all are of one such kind."""
    labels = list(map(str, labels))
    plain = _numbers(labels, re.compile(_NUMBER)) or wavelengths(labels)
    if plain is None and len(readings := date_readings(labels)) == 1:
        plain = readings[0]
    return plain if plain is not None and len(set(plain)) == len(set(labels)) else labels


def wavelengths(labels: Sequence[str]) -> list[str] | None:
    """The numbers of labels that call themselves wavelengths. Names such as ex1 and ex2 do not."""
    numbers = _numbers(labels, _WAVELENGTH)
    return numbers if numbers and min(map(float, numbers)) >= 100 else None


def date_readings(labels: Sequence[str]) -> list[list[str]]:
    """Each way to read the labels as dates, in ISO form. With points, the day is first."""
    spelled = (_NAMED_MONTH.sub(lambda at: f".{_MONTHS.index(at[1].lower()) + 1}.", own) for own in labels)
    found = [_DATE.fullmatch(label.removesuffix(" 00:00:00")) for label in spelled]
    dates = [own for own in found if own]
    readings: list[list[str]] = []
    for order in [(1, 3, 4), (4, 3, 1), (4, 1, 3)] if dates and len(dates) == len(labels) else []:
        if all(len(own[order[0]]) == 4 for own in dates) and (order[1] == 3 or dates[0][2] != "."):
            with suppress(ValueError):
                reading = [date(*(int(own[group]) for group in order)).isoformat() for own in dates]
                readings += [] if reading in readings else [reading]
    return readings


def locate_labels(wanted: Iterable[str], among: Iterable[str]) -> np.ndarray:
    """`locate`, also where only one side was made plain, as in a model that an earlier release stored."""
    wanted, among = as_labels(wanted), as_labels(among)
    positions = locate(wanted, among)
    return positions if (positions >= 0).any() else locate(plain_labels(wanted), plain_labels(among))


def _numbers(labels: Sequence[str], pattern: re.Pattern[str]) -> list[str] | None:
    numbers = []
    for label in labels:
        label = unicodedata.normalize("NFKC", label)
        found = pattern.fullmatch(as_text(read_alone(label)) if _EXPONENT.fullmatch(label) else label)
        if not found or re.search(r",\d{3}$", label):  # that comma may mark thousands
            return None
        numbers.append(found[1] + (f".{found[2]}" if found[2] else ""))
    return numbers

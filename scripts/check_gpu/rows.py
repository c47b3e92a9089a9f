"""A row of the report, and how errors and warnings become part of it."""

import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

NAME_WIDTH = 29


class Verdict(StrEnum):
    AGREES = "agrees"
    DIFFERS = "DIFFERS"
    FAILED = "FAILED"
    SKIPPED = "skipped"
    UNCOMPARED = "not compared"

    @classmethod
    def of(cls, distance: float, tolerance: float) -> "Verdict":
        return cls.AGREES if distance <= tolerance else cls.DIFFERS


@dataclass(frozen=True)
class Row:
    figures: str
    verdict: Verdict
    gain: float | None = None  # of a job: the CPU's time over the GPU's
    notes: tuple[str, ...] = ()

    def text(self, name: str) -> str:
        return "\n    ".join([f"{name:<{NAME_WIDTH}} {self.figures}  {self.verdict}", *self.notes])


def difference(actual: ArrayLike, expected: ArrayLike) -> float:
    """Relative to the size of `expected`. It is NaN where that is zero, as then nothing was compared."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.linalg.norm(np.subtract(actual, expected)) / np.linalg.norm(expected))


def guarded(check: Callable[[], Row]) -> Row:
    """The row of `check`, or of its failure, with a note for each warning. A fall-back shows in those."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            row = check()
        except Exception as error:
            row = Row(failure(error), Verdict.FAILED)
    warned = dict.fromkeys(f"{each.category.__name__}: {_one_line(each.message)}" for each in caught)
    return replace(row, notes=(*row.notes, *warned))


def failure(error: Exception) -> str:
    """The error and the last calls that led to it, without the folders of the user's machine."""
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    calls = " > ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return f"{type(error).__name__}: {_one_line(error)} ({calls})"


def _one_line(message: object) -> str:
    return " ".join(str(message).split())[:300]

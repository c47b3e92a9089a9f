"""Progress: a bar behind the estimators' `verbose`, and a status line for work that turns out to be long."""

import shutil
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from typing import TextIO, TypeVar

from tensorreg.runtime import distributed

T = TypeVar("T")

_REDRAW_SECONDS = 0.5
_LONGEST_SILENCE = 300.0  # seconds between two lines of a log


@dataclass(eq=False)
class _Level:
    """A loop or a stage that is under way."""

    label: str
    total: int | None = None
    number: int = 0

    def __str__(self) -> str:
        if not self.number:
            return self.label
        return f"{self.label} {self.number}" + (f"/{self.total}" if self.total else "")


class _Status(threading.Thread):
    """Writes where the work stands. Being a thread, it also speaks during one long matrix product."""

    def __init__(self, after: float, stream: TextIO) -> None:
        super().__init__(name="tensorreg-progress", daemon=True)
        self.levels: list[_Level] = []
        self.finished = threading.Event()
        self._after, self._stream, self._began = after, stream, time.monotonic()

    def run(self) -> None:
        with suppress(OSError, ValueError):  # a closed pipe must not cost the fit
            if not self.finished.wait(self._after):
                self._redraw() if self._stream.isatty() else self._log()

    def _line(self) -> str:
        elapsed = timedelta(seconds=int(time.monotonic() - self._began))
        return f"    {elapsed}  {' > '.join(map(str, list(self.levels))) or 'working'}"

    def _redraw(self) -> None:
        while not self.finished.is_set():
            # The cursor returns to the start, so that other output overwrites the line.
            self._write(f"\x1b[K{self._line()[: shutil.get_terminal_size().columns - 1]}\r")
            self.finished.wait(_REDRAW_SECONDS)
        self._write("\x1b[K")

    def _log(self) -> None:
        """Whole lines, ever more seldom, so that a job of hours leaves a short log."""
        while not self.finished.is_set():
            self._write(self._line() + "\n")
            self.finished.wait(min(max(self._after, (time.monotonic() - self._began) / 2), _LONGEST_SILENCE))

    def _write(self, text: str) -> None:
        self._stream.write(text)
        self._stream.flush()


_status: ContextVar[_Status | None] = ContextVar("progress_status", default=None)


@contextmanager
def showing_progress(label: str = "", after: float = 10.0, stream: TextIO | None = None) -> Iterator[None]:
    """Say where the work in this block stands, once it has taken `after` seconds. Quick work stays silent.

    A terminal gets one line that is redrawn, and a log gets plain lines, such as
    ``0:01:30  fold 2 > Priors 3/12 > Reading X 4/9``. In a sharded fit only the first process writes.

    Parameters
    ----------
    label : str
        Begins the line. Inside another such block it only adds to that block's line.
    after : float
        Seconds of silence before the first line.
    stream : text file, optional
        Where to write; standard error by default.

    Examples
    --------
    >>> with showing_progress("my study"):
    ...     total = sum(track(range(5), "Subjects"))
    """
    if _status.get() is not None or distributed.rank() > 0:
        with stage(label):
            yield
        return
    status = _Status(after, stream or sys.stderr)
    token = _status.set(status)
    try:
        with stage(label):
            status.start()
            try:
                yield
            finally:
                status.finished.set()
                status.join()
    finally:
        _status.reset(token)


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Name the work in this block in the line of `showing_progress`. Outside one it does nothing."""
    status = _status.get()
    with _under_way(status.levels if status and label else [], _Level(label)):
        yield


@contextmanager
def _under_way(levels: list[_Level], level: _Level) -> Iterator[None]:
    levels.append(level)
    try:
        yield
    finally:
        levels.remove(level)


def track(
    items: Iterable[T], label: str, verbose: bool | int = False, total: int | None = None
) -> Iterable[T]:
    """`items`, counted in the line of `showing_progress`. Outside one, `verbose` draws a bar."""
    if status := _status.get():
        return _counted(items, status, _Level(label, len(items) if isinstance(items, Sized) else total))
    if not verbose:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, desc=label, total=total, leave=False)


def _counted(items: Iterable[T], status: _Status, level: _Level) -> Iterator[T]:
    with _under_way(status.levels, level):
        for item in items:
            level.number += 1
            yield item

"""Opening text files, whatever their encoding."""

import codecs
import gzip
import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from tensorreg.io.files import reading
from tensorreg.labels.names import name_key

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)]
_WORDS = {"point": ".", "comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_BLOCK = 2**20


@dataclass
class TextFormat:
    """What the user says about a file. None is to be detected, and marks may be given by name."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    # Of a matrix: whether its first row, and its first column, hold labels.
    header: bool | None = None
    row_labels: bool | None = None
    missing_values: Any = ()
    # Of a continuous recording: the seconds around each event that make a sample, and which events.
    window: Any = ()
    events: Any = ()
    channels: Any = ()  # of any recording, by name or type

    def __post_init__(self) -> None:
        try:
            self.missing_values, self.window = (
                np.ravel(() if own is None else own).astype(float).tolist()
                for own in (self.missing_values, self.window)
            )
        except ValueError as error:
            raise ValueError(f"missing_values and window take numbers: {error}.") from error
        if self.window and not (len(self.window) == 2 and self.window[0] < self.window[1]):
            raise ValueError(f"window must be a start and a later end in seconds; got {self.window}.")
        self.events = np.ravel(() if self.events is None else self.events).astype(str).tolist()
        self.channels = np.ravel(() if self.channels is None else self.channels).astype(str).tolist()
        for name, flag in (("header", self.header), ("row_labels", self.row_labels)):
            if flag is not None and not isinstance(flag, bool):
                raise ValueError(f"{name} must be true or false; got {flag!r}.")
        self.delimiter = _WORDS.get(str(self.delimiter), self.delimiter)
        self.decimal = _WORDS.get(str(self.decimal), self.decimal)
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be 'point' or 'comma'; got {self.decimal!r}.")
        if self.delimiter is not None and not (isinstance(self.delimiter, str) and len(self.delimiter) == 1):
            raise ValueError(
                f"delimiter must be one character, or comma, semicolon, tab or space; got {self.delimiter!r}."
            )
        if self.encoding is not None:
            try:
                self.encoding = codecs.lookup(str(self.encoding)).name
            except LookupError:
                raise ValueError(f"encoding {self.encoding!r} is unknown; try cp1252 or utf-8.") from None


def _open(path: Path, mode: str, **options: Any) -> Any:
    return (gzip.open if path.suffix.lower() == ".gz" else open)(path, mode, **options)


def open_text(path: Path, encoding: str) -> IO[str]:
    """Every kind of line end is read as a newline."""
    return _open(path, "rt", encoding=encoding)


def last_lines(path: Path, encoding: str) -> list[str]:
    """The lines at the end of a file; none for gzip, which notices a cut by itself."""
    if path.suffix.lower() == ".gz":
        return []
    with path.open("rb") as file:
        mark, skipped = file.read(4), max(4, path.stat().st_size - _BLOCK // 4) // 4 * 4
        file.seek(skipped)
        lines = list(io.StringIO((mark + file.read()).decode(encoding, errors="replace"), newline=None))
    return lines[skipped > 4 :]


def detect_encoding(path: Path, declared: str | None = None, expected: Sequence[str] = ()) -> str:
    """An encoding in which the whole file decodes. `expected` column names help to tell code pages apart."""
    with reading(path, "a text file"), _open(path, "rb") as file:
        start = file.read(_BLOCK)
    encoding = _marked_encoding(start)
    if encoding is None and b"\0" in start and not (declared or "").startswith(("utf-16", "utf-32")):
        raise ValueError(
            f"{path} is not a text file. If it has another format, give it that format's suffix."
        )
    # Where several files are read under one option, those in Unicode are still read rightly.
    failure = _first_undecodable(path, encoding or "utf-8")
    if failure is None:
        return encoding or "utf-8-sig"
    line, block = failure
    if encoding is None and declared is not None:
        encoding, failure = declared, _first_undecodable(path, declared)
    elif encoding is None and not _holds_utf8(start + block):
        encoding = _guess_code_page(start if block == start else start + block, expected)
        failure = _first_undecodable(path, encoding)
        if failure is None:
            warnings.warn(
                f"{path} is not UTF-8 (line {line}) and was read in the Windows code page {encoding}. "
                "If its letters look wrong, set encoding.",
                stacklevel=2,
            )
    if failure is not None or encoding is None:
        raise ValueError(
            f"Line {failure[0] if failure else line} of {path} is not valid in the encoding "
            f"{encoding or 'utf-8'}. Mend that line, save the file as UTF-8, or set encoding."
        )
    return encoding


def _marked_encoding(start: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes of UTF-16 without one."""
    for mark, encoding in {**_MARKS, codecs.BOM_UTF8: "utf-8-sig"}.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _first_undecodable(path: Path, encoding: str) -> tuple[int, bytes] | None:
    """The number of the first line that does not decode, and the block of bytes around it."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    with reading(path, "a text file"), _open(path, "rb") as file:
        while True:
            block = file.read(_BLOCK)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeDecodeError as error:
                return line + block[: error.start].count(b"\n"), block
            if "\0" in text and (line > 1 or encoding != "utf-8"):  # earlier, they may be declared UTF-16
                raise ValueError("it holds zero bytes")
            if not block:
                return None
            line += block.count(b"\n")


def _holds_utf8(data: bytes) -> bool:
    """Whether most letters beyond ASCII are valid UTF-8, so that the others are stray bytes."""
    text = data.decode("utf-8", errors="replace")
    invalid = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", errors="ignore")) - invalid >= invalid


def _guess_code_page(data: bytes, expected: Sequence[str]) -> str:
    sample = b"\n".join([line for line in data.splitlines() if not line.isascii()][:1000])
    texts = {page: sample.decode(page, errors="replace") for page in _CODE_PAGES}
    pages = [page for page, text in texts.items() if "\ufffd" not in text] or _CODE_PAGES
    names = [name_key(name) for name in expected if not name.isascii()]
    pages = [page for page in pages if all(name in name_key(texts[page]) for name in names)] or pages
    # Western text has single accents among plain letters. Statistics misjudge a few such words.
    if pages[0] == "cp1252" and not re.search(r"[^\x00-\x7f]{3}|[£¥³¹¿¼¾][a-z]", texts["cp1252"]):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=[codecs.lookup(page).name for page in pages]).best()
    return best.encoding if best else pages[0]

"""A matrix as text or on a sheet, with or without labels on its rows and columns."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from tensorreg.io.arrays.exports import (
    MatrixCells,
    find_block,
    header_above,
    mostly_words,
    names_pairs,
    read_pairs,
)
from tensorreg.io.arrays.headers import find_labels, glance
from tensorreg.io.files import check_memory, suffix_of
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.tables.edges import is_monotone, judge_edges
from tensorreg.io.tables.labels import TOTALS, plain_labels
from tensorreg.io.tables.layout import HEAD_ROWS, Row, check_ending, detect_delimiter, extent, parse_rows
from tensorreg.io.tables.numerals import (
    MISSING_NUMBER,
    Numerals,
    is_number,
    is_word,
)
from tensorreg.io.tables.preamble import with_plain_head
from tensorreg.io.tables.text import TextFormat, detect_encoding, open_text
from tensorreg.io.tables.workbooks import WORKBOOKS, read_sheet
from tensorreg.labels.names import is_id_name, repeated

_PLAIN = re.compile(r"[-+.0-9eE]+(?:(,|[ \t]+)[-+.0-9eE]+)*")


def read_matrix(path: Path, text: TextFormat, sheet: str | None = None) -> LabelledArray:
    if suffix_of(path) in WORKBOOKS:
        block = find_block(_plain(read_sheet(path, sheet, text.decimal), text, path), path)
        return _from_block(block, Numerals(stated=text.decimal), text, path)
    # Each cell becomes a Python string on the way.
    check_memory(f"Reading {path}", [8 * path.stat().st_size], np.uint8, "Store it as a .npy file.")
    with open_text(path, detect_encoding(path, text.encoding)) as file:
        lines = list(file)
    if lines and lines[0].startswith("/") and (start := [line.strip() for line in lines]).count("/Matrix"):
        lines, text = (
            lines[start.index("/Matrix") + 1 :],
            replace(text, header=False, row_labels=False),
        )  # FSL
    plain = _read_plain(lines, text, path)
    if plain is not None:
        return LabelledArray.plain(plain)
    delimiter = text.delimiter or detect_delimiter(_telling_lines(lines))
    rows = parse_rows(lines, delimiter, path)
    block = find_block(_plain(rows, text, path), path)
    array = _from_block(block, Numerals.of_file((), delimiter, text.decimal), text, path)
    if block.numbers[-1] == len(rows):
        check_ending(lines[-HEAD_ROWS:], delimiter, path)
    return array


def _plain(rows: list[Row], text: TextFormat, path: Path) -> list[Row]:
    return rows if text.header is False else with_plain_head(rows, str(path))


def _read_plain(lines: list[str], text: TextFormat, path: Path) -> np.ndarray | None:
    """Bare numbers, as programs write them, at NumPy's speed. None if the file is anything else."""
    first = _PLAIN.fullmatch(lines[0].strip()) if lines else None
    is_stated = text.delimiter or text.decimal or text.header or text.row_labels
    if is_stated or not first or ("," in first[0] and re.search(r"\s", first[0])):
        return None
    delimiter = "," if first[1] == "," else None
    try:
        values = np.loadtxt(lines, delimiter=delimiter, ndmin=2, comments=None)
    except ValueError:
        return None
    if any(re.match(r"\s*0\d", line) for line in lines) or judge_edges(values) != (False, False):
        return None
    check_ending(lines[-HEAD_ROWS:], delimiter or " ", path)
    return values


def _telling_lines(lines: list[str]) -> list[str]:
    """The start of the matrix: settings above it and a log below have fewer numbers, and other delimiters."""
    counts = [len(re.findall(r"\d+", line[:1000])) for line in lines[:HEAD_ROWS]]
    rich = [i for i, count in enumerate(counts) if 2 * count > max(counts)]
    if len(rich) < 2 or "sep=" in lines[0].lower():
        return lines[:50]
    return lines[max(0, rich[0] - 1) : max(rich[-1] + 1, 4)][:50]


def _from_block(block: MatrixCells, numerals: Numerals, text: TextFormat, path: Path) -> LabelledArray:
    if text.row_labels is not False and (pairs := _pairs(block, numerals, path)) is not None:
        return pairs
    numbers, grid = _grid(block, path)
    grid, has_header, has_index = find_labels(grid, text, path)
    top, rows, numbers = grid[0][has_index:], grid[has_header:], numbers[has_header:]
    if not rows or not top:
        raise ValueError(f"{path} holds no numbers.")
    if has_header and has_index and len(rows) > 2 and not rows[0][0] and set(rows[0][1:]) == {"-"}:
        rows, numbers = rows[1:], numbers[1:]  # dashes in place of units
    left = [row[0] for row in rows]
    if has_index:
        _check_row_labels(left, numbers, path)
        if all(map(is_number, left)) and all(re.fullmatch(r"X\d{3}[\d.]*", label) for label in top):
            top = [label[1:] for label in top]  # R's way to make a name of a wavelength
    name = grid[0][0] if has_header and has_index and is_id_name(grid[0][0]) else None
    labels = [
        np.array(plain_labels(left)) if has_index else None,
        np.array(plain_labels(top)) if has_header else None,
    ]
    return LabelledArray(_parse(rows, numbers, has_index, numerals, path), [name, None], labels)


def _pairs(block: MatrixCells, numerals: Numerals, path: Path) -> LabelledArray | None:
    skipped = int(names_pairs(block.rows[0]))
    heads, rows, numbers = block.above + block.rows[:skipped], block.rows[skipped:], block.numbers[skipped:]
    # A look at the first rows spares most matrices a second parse.
    starts = [glance([row[column] for row in rows[:3] if len(row) > 3]) for column in (0, 2)]
    if not heads or not all(map(is_monotone, starts)) or any(is_word(row[0]) for row in rows):
        return None
    return read_pairs(heads, _parse(_pad(rows, numbers, path), numbers, 0, numerals, path))


def _parse(rows: list[Row], numbers: list[int], skipped: int, numerals: Numerals, path: Path) -> np.ndarray:
    width = len(rows[0]) - skipped

    def where(position: int) -> str:
        row, column = divmod(position, width)
        return f"Row {numbers[row]}, column {column + skipped + 1} of {path}"

    return numerals.parse([cell for row in rows for cell in row[skipped:]], where).reshape(-1, width)


def _check_row_labels(labels: list[str], numbers: list[int], path: Path) -> None:
    is_axis = len(labels) > 2 and all(map(is_number, labels[1:]))
    for number, label in zip(numbers, labels):
        is_total = number == numbers[-1] and label.lower() in TOTALS
        if not label or is_total or (is_axis and label in MISSING_NUMBER):
            problem = f"is labelled {label!r}" if label else "has no label"
            raise ValueError(f"Row {number} of {path} {problem}. If it holds units or totals, remove it.")


def _grid(block: MatrixCells, path: Path) -> tuple[list[int], list[Row]]:
    """The matrix with its header, at one length and without margins, and its rows' numbers in the file."""
    numbers, grid = block.numbers, list(block.rows)
    header = None if _begins_with_header(grid) else header_above(block)
    if header is not None:
        numbers, grid = [numbers[0] - 1, *numbers], [header, *grid]
    if len(grid) > 1 and len(grid[0]) == len(grid[1]) - 1 and grid[1][-1]:
        left = [row[0] for row in grid[1:]]
        are_ids = header is not None and all(map(str.isdigit, left)) and not repeated(left)
        if are_ids or (_could_label(left) and _could_label(grid[0])):
            grid[0] = ["", *grid[0]]  # R leaves out the corner, and so do spaces as delimiters
        elif header is not None:  # a title
            numbers, grid = numbers[1:], grid[1:]
    return numbers, _pad(grid, numbers, path)


def _begins_with_header(rows: list[Row]) -> bool:
    """Whether the first line of numbers is a header, by a corner unlike the cells below it."""
    corner, below = rows[0][0], [row[0] for row in rows[1:]]
    if not corner:
        return any(map(is_number, rows[0])) and all(below)
    return (
        is_word(corner) and not any(map(is_word, below)) and is_monotone(glance(rows[0][1 : extent(rows[0])]))
    )


def _could_label(cells: Row) -> bool:
    return mostly_words(cells) or is_monotone(glance(cells))


def _pad(grid: list[Row], numbers: list[int], path: Path) -> list[Row]:
    width = max(map(extent, grid))
    for number, row in zip(numbers, grid):
        if len(row) < width and suffix_of(path) not in WORKBOOKS:
            raise ValueError(f"Row {number} of {path} has {len(row)} cell(s), but other rows have {width}.")
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in grid)
    return [(row + [""] * width)[margin:width] for row in grid]

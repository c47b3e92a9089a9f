"""Finding each file's subject, by the id in its path."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from experiments.data.bids import scan_parts, subject_rows
from tensorreg.io.images.samples import short_names
from tensorreg.labels.names import SPM_PREFIX, clean, id_key, listing, repeated
from tensorreg.study.ids import match_ids

Span = tuple[int, int]


def rows_of_files(paths: Sequence[Path], ids: Sequence[str] | np.ndarray) -> np.ndarray:
    """For each file the position of its id, or −1.

    An id counts where it stands whole in the part of the path in which the files differ, so sub-1 is not
    found in sub-10, nor 1 in the T1 that all names share. Letter case and leading zeros are let go only if
    some file has no id as it is written.
    """
    names = [clean(name) for name in short_names(paths)]
    # The table may also give the file's name with its suffix, or its path.
    whole = [(clean(path.name), clean(path.as_posix())) for path in paths]
    found = _search(names, whole, ids, str)
    if not all(found):
        found = [exact or loose for exact, loose in zip(found, _search(names, whole, ids, id_key))]
    if not all(found):
        subjects = subject_rows([path.as_posix() for path in paths], ids)
        found = [own or ({row} if row >= 0 else set()) for own, row in zip(found, subjects)]
    if not any(found) and len(paths) > 1:
        found = [{row} if row >= 0 else set() for row in match_ids(names, ids)]
    if len(paths) == 1 and not found[0]:  # with no other file to differ from, any folder may be the subject's
        found = _search([clean(paths[0].parent.as_posix())], whole, ids, id_key)
    for path, rows in zip(paths, found):
        if len(rows) > 1:
            raise ValueError(
                f"The name of {path} holds several ids: {listing(ids[row] for row in sorted(rows))}. "
                "Set data.id_pattern to a regular expression that finds the right one."
            )
    return np.array([min(rows, default=-1) for rows in found], dtype=np.intp)


def _search(
    names: list[str], whole: list[tuple[str, str]], ids: Sequence[str] | np.ndarray, key: Callable[[str], str]
) -> list[set[int]]:
    unclear = set(repeated(map(key, ids)))
    rows = {key(own): row for row, own in enumerate(ids) if key(own) not in unclear}
    prefix = _shared_start(names)
    suffix = _shared_start([name[::-1] for name in names])
    found = []
    for name, spellings in zip(names, whole):
        hits = {
            (i, j): rows[key(name[i:j])] for i, j in _spans(name, prefix, suffix) if key(name[i:j]) in rows
        }
        longest = {row for span, row in hits.items() if not any(_inside(span, other) for other in hits)}
        found.append({rows[key(own)] for own in spellings if key(own) in rows} or longest)
    return found


def _shared_start(names: list[str]) -> int:
    """How many letters all the names begin with; 0 for a single name."""
    return len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*names)))) if len(names) > 1 else 0


def _spans(name: str, prefix: int, suffix: int) -> Iterator[Span]:
    """Runs of whole words that reach the part between the shared prefix and suffix."""
    words = list(re.finditer(r"[^\W_]+", name))
    # Digits may also follow letters that all the files share, as in scan007.
    glued = [at.start() for at in re.finditer(r"(?<=[^\W\d_])\d", name) if at.start() <= prefix]
    # So may any id follow the letters that SPM has put before every file's name.
    first = name.rfind("/") + 1
    glued += [at for at in range(first + 1, prefix + 1) if re.fullmatch(SPM_PREFIX, name[first:at])]
    scans = scan_parts(name)
    for start in {0, *glued, *(word.start() for word in words)}:
        for end in {len(name), *(word.end() for word in words)}:
            is_scan = any(first <= start and end <= last for first, last in scans)
            if start < end and end >= prefix and start <= len(name) - suffix and not is_scan:
                yield start, end


def _inside(span: Span, other: Span) -> bool:
    return span != other and other[0] <= span[0] and span[1] <= other[1]

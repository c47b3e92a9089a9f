"""Ids that a tool has respelled: sub-8 for sub-08, A.01 for A-01, X1001 for 1001."""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import product, takewhile

import numpy as np

from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import SPM_PREFIX, locate

Ids = Sequence[str] | np.ndarray
Words = tuple[str, ...]


def match_ids(wanted: Ids, among: Ids) -> np.ndarray:
    """The position of each wanted id, or −1, as written or else under one change that all of them share.

    The change is of case, separators and leading zeros, with a prefix or a suffix that one side has gained.
    After a number the suffix may differ from id to id, as a scan's date does. The change must keep
    distinct ids distinct, and match over half of those on the shorter side.
    """
    best = locate(wanted, among)
    fewer = min(len(set(wanted)), len(set(among)))
    found = len(set(best[best >= 0]))
    if found == fewer:
        return best
    ours = [_words(label) for label in wanted]
    theirs = [_words(label) for label in among]
    changes = [
        *((trimmed, theirs) for trimmed in _trimmed(ours, theirs)),
        *((ours, trimmed) for trimmed in _trimmed(theirs, ours)),
        *((trimmed, theirs) for trimmed in _without_spm_prefix(ours, theirs)),
        *((ours, trimmed) for trimmed in _without_spm_prefix(theirs, ours)),
    ]
    for left, right in changes:
        rows = {words: row for row, words in enumerate(right)}
        count = len(rows.keys() & left)
        distinct = len(set(left)) == len(set(wanted)) and len(rows) == len(set(among))
        if distinct and count > max(found, fewer / 2):
            best = np.array([rows.get(words, -1) for words in left], dtype=np.intp)
            found = count
    return best


def _words(label: str) -> Words:
    if re.fullmatch(r"[1-9]\d{0,2}([,.\s]\d{3})+", label):  # a spreadsheet's marks between thousands
        return (re.sub(r"\D", "", label),)
    return tuple(word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", label.casefold()))


def _trimmed(ids: list[Words], others: list[Words]) -> Iterator[list[Words]]:
    """Without ever more of the words that all begin or end with; then cut to the length of the `others`.

    Of a few ids, a shared number may be chance.
    """

    def shared(rows: list[Words]) -> int:
        same = (len(set(words)) == 1 and (len(ids) > 2 or not words[0].isdigit()) for words in zip(*rows))
        return len(list(takewhile(bool, same)))

    ends = product(range(shared(ids) + 1), range(shared([words[::-1] for words in ids]) + 1))
    for head, tail in sorted(ends, key=sum):
        if head + tail < min(map(len, ids)):
            yield [words[head : len(words) - tail] for words in ids]
    length = len(others[0])
    if len(ids) > 2 and length and all(len(words) == length and words[-1].isdigit() for words in others):
        yield from ([words[head : head + length] for words in ids] for head in range(shared(ids) + 1))


def _without_spm_prefix(ids: list[Words], others: list[Words]) -> Iterator[list[Words]]:
    """`_trimmed`, where SPM's letters stand right before the first word of the `others`: swmsub for sub."""
    firsts = {words[0] for words in others if words and words[0].isalpha()}
    prefixed = re.compile(rf"{SPM_PREFIX}?({'|'.join(sorted(firsts, key=len, reverse=True))})")

    def stripped(word: str) -> str:
        found = prefixed.fullmatch(word) if word.isalpha() else None
        return word if found is None else found[1]

    bare = [tuple(map(stripped, words)) for words in ids]
    return _trimmed(bare, others) if firsts and bare != ids else iter(())


def say_respelled(source: str, theirs: str, ours: str) -> None:
    warnings.warn(
        f"{source} spells the samples' ids in another way. They were matched one to one, as {str(theirs)!r} "
        f"with {str(ours)!r}.",
        stacklevel=caller_level(),
    )

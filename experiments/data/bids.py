"""Several scans of one subject, named as BIDS names them: sub-01_ses-2."""

from collections.abc import Iterable, Sequence

import numpy as np

from tensorreg.labels.bids import DERIVED, ENTITY, entities
from tensorreg.labels.names import id_key, repeated


def scan_name(name: str, derived: bool = True) -> str:
    """The entities of a name; without `derived`, only those of the acquisition."""
    kept = (pair for pair in entities(name).items() if derived or pair[0] not in DERIVED.split("|"))
    return "_".join(map("-".join, kept))


def scan_names(names: Sequence[str]) -> list[str]:
    """How a file was processed counts only where nothing else tells two files apart."""
    short = [scan_name(name, derived=False) for name in names]
    return list(map(scan_name, names)) if repeated(filter(None, short)) else short


def scan_parts(name: str) -> list[tuple[int, int]]:
    """Where a name tells scans apart. The 2 of ses-2 is no subject's id."""
    return [found.span() for found in ENTITY.finditer(name) if found[1] != "sub"]


def subject_rows(names: Iterable[str], ids: Sequence[str] | np.ndarray) -> np.ndarray:
    """The position of the id whose entities each name has, or −1. An id without any is a subject's label."""
    named, parts = [entities(name) for name in names], [entities(own) or {"sub": own} for own in ids]
    rows = np.full(len(named), -1, dtype=np.intp)
    for keys in sorted({tuple(own) for own in parts}, key=len, reverse=True):
        for spell in (str, id_key):
            known = {
                row: tuple(map(spell, own.values())) for row, own in enumerate(parts) if tuple(own) == keys
            }
            unclear = set(repeated(known.values()))
            found = {labels: row for row, labels in known.items() if labels not in unclear}
            for at in np.flatnonzero(rows < 0):
                rows[at] = found.get(tuple(spell(named[at].get(key, "\n")) for key in keys), -1)
    return rows


def are_one_subjects_scans(names: Sequence[str] | np.ndarray) -> bool:
    subjects = {entities(name).get("sub") for name in names}
    return len(subjects) == 1 and None not in subjects and not repeated(map(scan_name, names))


def subjects_of(ids: np.ndarray) -> np.ndarray | None:
    """Each sample's subject, if any has several."""
    subjects = [f"sub-{own['sub']}" if (own := entities(name)) else None for name in ids]
    if not repeated(filter(None, subjects)):
        return None
    return np.array([subject or name for subject, name in zip(subjects, ids)])

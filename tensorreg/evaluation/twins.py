"""Samples that are not independent though no group says so: repeated ids, copies and near twins."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing
from tensorreg.models.ridge.copies import first_copies
from tensorreg.runtime.memory import batches
from tensorreg.samples import Samples
from tensorreg.study.study import Study

_NEIGHBOURS = 24
_MOST_COMPARED = 20_000
# A twin's distance over that of the next neighbour: up to the first it is a copy but for noise or rounding.
_COPY, _NEAR = 0.1, 0.75
_LUCK = 1e-4  # the chance of such a gap anywhere in a study of independent samples

Links = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Twins:
    study: Study  # with groups that keep them together
    joined: bool = False  # whether that changed its groups
    near: int = 0  # the samples with a near twin in another group


def keep_together(study: Study, samples: Samples | None, watched: np.ndarray | None) -> Twins:
    """`watched` holds some entries of each sample."""
    rows = np.arange(study.n)
    found: dict[str, Links] = {}
    if study.ids is not None:
        found["share an id"] = rows, _first_of(study.ids.astype(str))
    copies = near = (rows[:0], rows[:0])
    if samples is not None:
        first = first_copies(samples)
        # Many equal samples, such as empty lesion maps or a few 0/1 entries, are equal by chance.
        few = np.bincount(first)[first] <= max(4, len(rows) // 20)
        few &= True if watched is None else np.isfinite(watched).any(1)
        found["are copies of each other"] = rows[few], first[few]
    if samples is not None and watched is not None:
        copies, near = (_unless_classes(each, study) for each in _close_pairs(watched, first == rows))
    found["are copies of each other but for noise"] = copies
    units = study.units
    for what, (left, right) in found.items():
        if (apart := units[left] != units[right]).any():
            warnings.warn(
                f"{_named(study, left[apart], right[apart])} {what}. Each such set is kept in one fold, "
                "since a model would be scored on a sample that it had seen.",
                stacklevel=caller_level(),
            )
            units = _components(units, left, right)
    left, right = (side[units[near[0]] != units[near[1]]] for side in near)
    if len(left):
        warnings.warn(
            f"{_named(study, left, right)} are far closer to each other than to any other sample. If they "
            "are of one subject, pass the subjects as groups: else the scores are too good.",
            stacklevel=caller_level(),
        )
    joined = bool(units.max() < study.units.max())
    return Twins(replace(study, groups=units) if joined else study, joined, len(np.union1d(left, right)))


def _first_of(labels: np.ndarray) -> np.ndarray:
    _, first, kinds = np.unique(labels, return_index=True, return_inverse=True)
    return first[kinds]


def _components(units: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    links = coo_array((np.ones(len(left)), (units[left], units[right])), shape=(units.max() + 1,) * 2)
    return connected_components(links, directed=False)[1][units]


def _named(study: Study, left: np.ndarray, right: np.ndarray) -> str:
    pair, count = np.sort([left[0], right[0]]), len(np.union1d(left, right))
    ids = pair if study.ids is None else study.ids[pair]
    example = f"{listing(dict.fromkeys(ids.tolist()))}" + " (counting from 0)" * (study.ids is None)
    return f"{count:,} samples, such as {example},"


def _close_pairs(watched: np.ndarray, distinct: np.ndarray) -> tuple[Links, Links]:
    """The pairs that are copies but for noise, and those that are merely near.

    Among independent samples in d dimensions, the m-th neighbour's distance over the next one's, to the power
    m·d, is uniform. The further neighbours give d, so the rule needs no scale.
    """
    rows = np.flatnonzero(distinct)[:_MOST_COMPARED]
    count = min(_NEIGHBOURS, len(rows) - 1)
    table = np.ma.masked_invalid(watched[rows].astype(np.float64))
    table = ((table - table.mean(0)) / table.std(0)).filled(0)
    if count < 8 or not table.any():
        return (rows[:0], rows[:0]), (rows[:0], rows[:0])
    sizes, nearest, distances = np.square(table).sum(1), [], []
    for run in batches(len(rows), 24 * len(rows)):
        squares = sizes[run, None] + sizes - 2 * table[run] @ table.T
        squares[np.arange(len(squares)), np.arange(run.start, run.stop)] = np.inf
        order = squares.argpartition(count - 1, 1)[:, :count]
        order = np.take_along_axis(order, np.take_along_axis(squares, order, 1).argsort(1), 1)
        nearest.append(order)
        distances.append(np.take_along_axis(squares, order, 1).clip(1e-14 * sizes.mean()))
    gaps = np.diff(np.log(np.vstack(distances)) / 2)  # the logarithm of each ratio, turned over
    rank, half = np.arange(1, count), count // 2
    dimension = min(np.log(2) / max(np.median((gaps * rank)[:, half:]), 1e-9), table.any(0).sum())
    # With few entries that take few values, equal distances say nothing of the dimension.
    unlikely = (gaps * rank * dimension > np.log(gaps.size / _LUCK))[:, :half]

    def links(ratio: float) -> Links:
        wide = unlikely & (gaps[:, :half] > -np.log(ratio))
        sample, place = np.nonzero(wide[:, ::-1].cumsum(1)[:, ::-1])
        return rows[sample], rows[np.vstack(nearest)[sample, place]]

    return links(_COPY), links(_NEAR)


def _unless_classes(links: Links, study: Study) -> Links:
    """Without the clusters that make up much of their class: there the likeness is the signal."""
    strata = study.outcome.strata
    if strata is None or not len(links[0]):
        return links
    clusters = _components(np.arange(len(strata)), *links)
    pairs = clusters * (strata.max() + 1) + strata
    _, kinds, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    kept = (3 * counts[kinds] < np.bincount(strata)[strata])[links[0]]
    return links[0][kept], links[1][kept]

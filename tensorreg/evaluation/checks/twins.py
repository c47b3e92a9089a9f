"""Samples that are not independent though no group says so: repeated ids, copies and near twins."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing
from tensorreg.models.ridge.copies import first_copies
from tensorreg.runtime.memory import batches
from tensorreg.runtime.transfer import fetch
from tensorreg.samples import Samples
from tensorreg.samples.mapped import gathered
from tensorreg.study.study import Study

_NEIGHBOURS = 24
_MOST_COMPARED = 20_000
# A twin's distance over that of the next neighbour: up to the first it is a copy but for noise or rounding.
_COPY, _NEAR = 0.1, 0.75
_LUCK = 1e-4  # the chance of such a gap anywhere in a study of independent samples
_USUAL_SAMPLES = 33  # that show each entry's typical value
_CLUSTERS_OF_A_SITE = 5
_CLUMP_SIZE = 3
_CLUMPED = 1.25

_SHARE_AN_ID = "share an id"
_KEPT_TOGETHER = (
    "Each such set is kept in one fold, since a model would be scored on a sample that it had seen."
)
_COUNTED_TWICE = (
    "Each such set lies within one group, so it stays in one fold, but the fit and the scores count it again."
)
_ARE_NEAR = "are far closer to each other than to any other sample."
_PASS_GROUPS = "If they are of one subject, pass the subjects as groups: else the scores are too good."

Links = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Twins:
    study: Study  # with groups that keep them together
    joined: bool  # whether that changed its groups
    near: int  # the samples with a near twin in another group
    copies: np.ndarray  # (n,): a number that samples share if they repeat each other, whatever their groups
    # (m, k): each row has a sample, then the nearest to it in turn. It is empty unless they come in clumps.
    neighbours: np.ndarray


def keep_together(study: Study, samples: Samples | None, watched: np.ndarray | None) -> Twins:
    """`watched` holds some entries of each sample."""
    rows = np.arange(study.n)
    found: dict[str, Links] = {}
    if study.ids is not None:
        found[_SHARE_AN_ID] = rows, _first_of(study.ids.astype(str))
    noisy = near = (rows[:0], rows[:0])
    neighbours = np.empty((0, 1), np.int64)
    if samples is not None:
        first = first_copies(samples)
        # Many equal samples, such as empty lesion maps or a few 0/1 entries, are equal by chance.
        few = np.bincount(first)[first] <= max(4, len(rows) // 20)
        few &= True if watched is None else np.isfinite(watched).any(1)
        found["are copies of each other"] = rows[few], first[few]
    if samples is not None and watched is not None:
        noisy, near, neighbours = _close_pairs(watched, first == rows)
        noisy, near = (_alike_in_full(_unless_classes(each, study), samples) for each in (noisy, near))
    found["are copies of each other but for noise"] = noisy
    units = study.units
    copies = np.argsort(study.order)
    for what, (left, right) in found.items():
        is_apart = units[left] != units[right]
        is_new = copies[left] != copies[right]
        if is_apart.any():
            _warn(study, left[is_apart], right[is_apart], f"{what}. {_KEPT_TOGETHER}")
            units = _components(units, left, right)
        elif is_new.any() and what != _SHARE_AN_ID:
            _warn(study, left[is_new], right[is_new], f"{what}. {_COUNTED_TWICE}")
        copies = _components(copies, left, right)
    # Neighbours in a series are near by nature, and its stretches keep them together.
    left, right = near if study.positions is None else (rows[:0], rows[:0])
    is_apart = units[left] != units[right]
    is_new = copies[left] != copies[right]
    if is_apart.any():
        _warn(study, left[is_apart], right[is_apart], f"{_ARE_NEAR} {_PASS_GROUPS}")
    elif is_new.any() and _are_much_smaller(_components(copies, left, right), units):
        _warn(study, left[is_new], right[is_new], f"{_ARE_NEAR} {_COUNTED_TWICE}")
    joined = bool(units.max() < study.units.max())
    return Twins(
        replace(study, groups=units) if joined else study,
        joined,
        len(np.union1d(left[is_apart], right[is_apart])),
        _components(copies, left, right),
        neighbours,
    )


def _are_much_smaller(clusters: np.ndarray, units: np.ndarray) -> bool:
    """Whether a group holds many clusters, as a site holds subjects. Else the groups may be the subjects."""
    return bool(clusters.max() + 1 > _CLUSTERS_OF_A_SITE * (units.max() + 1))


def _first_of(labels: np.ndarray) -> np.ndarray:
    _, first, kinds = np.unique(labels, return_index=True, return_inverse=True)
    return first[kinds]


def _components(units: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    links = coo_array((np.ones(len(left)), (units[left], units[right])), shape=(units.max() + 1,) * 2)
    return connected_components(links, directed=False)[1][units]


def _warn(study: Study, left: np.ndarray, right: np.ndarray, finding: str) -> None:
    pair = np.sort([left[0], right[0]])
    ids = pair if study.ids is None else study.ids[pair]
    example = listing(dict.fromkeys(ids.tolist()))
    if study.ids is None:
        example += " (counting from 0)"
    count = len(np.union1d(left, right))
    warnings.warn(f"{count:,} samples, such as {example}, {finding}", stacklevel=caller_level())


def _alike_in_full(links: Links, samples: Samples) -> Links:
    """The pairs that differ from the typical sample in the same way, over all their entries.

    Two small lesions in different places are close only because both are close to an empty map.
    """
    left, right = links
    if not len(left):
        return links

    def read(rows: np.ndarray) -> Tensor:
        return gathered(samples.select(rows)).flatten(1).nan_to_num(torch.nan, torch.nan, torch.nan)

    usual = read(np.unique(np.linspace(0, samples.n - 1, _USUAL_SAMPLES).astype(int)))
    centre = usual.nanmedian(0).values
    spread = (usual - centre).abs_().nanmean(0).nan_to_num_(0)
    spread = torch.where(spread > 0, spread, spread.max().clamp_min(1e-30))
    is_alike = []
    for run in batches(len(left), 32 * samples.sample_size):
        first, second = ((read(side[run]) - centre) / spread for side in links)
        # That holds if the two point within about 60° of each other.
        is_alike.append((first - second).square().nansum(1) < 2 * (first * second).nansum(1))
    [kept] = fetch(torch.cat(is_alike))
    return left[kept], right[kept]


def _close_pairs(watched: np.ndarray, distinct: np.ndarray) -> tuple[Links, Links, np.ndarray]:
    """The pairs that are copies but for noise, those that are merely near, and `Twins.neighbours`.

    Among independent samples in d dimensions, the m-th neighbour's distance over the next one's, to the power
    m·d, is uniform. The further neighbours give d, so the rule needs no scale.
    """
    rows = np.flatnonzero(distinct)[:_MOST_COMPARED]
    count = min(_NEIGHBOURS, len(rows) - 1)
    table = np.ma.masked_invalid(watched[rows].astype(np.float64))
    table = ((table - table.mean(0)) / table.std(0)).filled(0)
    if count < 8 or not table.any():
        return (rows[:0], rows[:0]), (rows[:0], rows[:0]), rows[:0, None]
    distances, nearest = _nearest(torch.from_numpy(table), count)
    gaps = np.diff(np.log(distances) / 2)  # the logarithm of each ratio, turned over
    rank, half = np.arange(1, count), count // 2
    dimension = min(np.log(2) / max(np.median((gaps * rank)[:, half:]), 1e-9), table.any(0).sum())
    # With few entries that take few values, equal distances say nothing of the dimension.
    unlikely = (gaps * rank * dimension > np.log(gaps.size / _LUCK))[:, :half]

    def links(ratio: float) -> Links:
        wide = unlikely & (gaps[:, :half] > -np.log(ratio))
        sample, place = np.nonzero(wide[:, ::-1].cumsum(1)[:, ::-1])
        return rows[sample], rows[nearest[sample, place]]

    # The same figures are 1 on average, unless the samples come in small clumps.
    is_clumped = (gaps * rank * dimension)[:, :_CLUMP_SIZE].mean() > _CLUMPED
    neighbours = np.column_stack([rows, rows[nearest]])
    return links(_COPY), links(_NEAR), neighbours if is_clumped else neighbours[:0]


def _nearest(table: Tensor, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The squared distances to each row's nearest others, rising, and which rows those are."""
    sizes = table.square().sum(1)
    found = []
    for run in batches(len(table), 24 * len(table)):
        squares = torch.addmm(sizes, table[run], table.T, alpha=-2)
        squares.diagonal(run.start).fill_(torch.inf)
        least, places = squares.topk(count, largest=False)
        found.append(((least + sizes[run, None]).clamp_min(1e-14 * sizes.mean()), places))
    distances, nearest = (torch.cat(parts).numpy() for parts in zip(*found))
    return distances, nearest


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

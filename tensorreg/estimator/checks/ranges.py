"""Samples that lie wildly out of range: a slip of units, a missing-value code such as 9999, a broken scan.

A sample is wild if it is many times further from the centre than every ordinary sample is. Judging it by
the furthest of those, and not by their standard deviation, keeps counts and heavy tails quiet.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.checks.form import Symmetry
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing
from tensorreg.runtime.memory import batches
from tensorreg.runtime.transfer import fetch, send, send_like
from tensorreg.samples.survey import Survey, tile_entries

_FEWEST = 8  # samples that show a range
_MOST_WILD = 0.1  # the share of samples that can be exceptions; more are a second population
# How many times further out a wild sample is: as many as the furthest ordinary sample is beyond the median
# one, which measures the tail, within these bounds. For Gaussian values that is 10 to 15 standard deviations.
_LEAST_GAP, _WIDEST_GAP = 4.0, 50.0
_SMALL_STUDY = 30.0  # n samples show a range only roughly, so the gap grows by this over n
# A sample is too small if its largest value is this many times smaller than a wild one's would be. A few
# entries can all be near 0 by chance, so a sample needs some number of them.
_FAINT = 5.0
_FEWEST_ENTRIES = 4
_FAINT_COVARIATE = 1e-4  # of its band. No study of new samples keeps that close to 0.
# Some entries are also judged in their own units: all of a small sample, and a draw from a large one.
_WATCHED_ENTRIES, _WATCHED_VALUES, _SCALE_SAMPLES = 2**12, 2**22, 128


class OutOfRangeWarning(UserWarning):
    """Some samples lie so far from the others that they may decide a fit, or get absurd predictions.

    Parameters
    ----------
    message : str
        The text, which names the samples.
    source : str
        Where they are out of range: "X", "y" or "covariates".
    positions : sequence of int
        Their rows in the data that were passed, counted from 0.

    Attributes
    ----------
    source : str
        As given.
    positions : ndarray of shape (n_wild,)
        As given, in rising order.

    Examples
    --------
    >>> import warnings, numpy as np
    >>> from tensorreg import TensorRidge
    >>> X = np.random.default_rng(0).normal(size=(30, 3, 2))
    >>> y = X[:, 0, 0].copy()
    >>> y[7] = 9999
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     model = TensorRidge().fit(X, y)
    >>> caught[0].message.source, caught[0].message.positions
    ('y', array([7]))
    """

    def __init__(self, message: str, source: str = "X", positions: Sequence[int] | np.ndarray = ()) -> None:
        super().__init__(message)
        self.source, self.positions = source, np.asarray(positions, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Ranges:
    """Where the training samples lay, which is what new samples are held against."""

    level: float  # the middle of a typical sample's values
    reach: float  # how far from it a value may lie
    entries: np.ndarray  # (k,): the flat positions of the watched entries
    bands: np.ndarray  # (2, k): their centres, and how far from those they may lie
    covariates: np.ndarray  # (2, q): the same
    symmetries: tuple[Symmetry, ...] = ()
    # The largest magnitude in a typical sample, and the least that it may be. Earlier releases have 0.
    size: float = 0.0
    least_size: float = 0.0


@dataclass(frozen=True)
class Naming:
    """What a warning calls things."""

    ids: np.ndarray | None
    shape: tuple[int, ...]  # of a sample
    covariates: np.ndarray | None = None


def entries_to_watch(n: int, size: int, chosen: np.ndarray | None = None) -> np.ndarray:
    """Flat positions in a sample of this `size`: the first of those `chosen` at the fit, or a seeded draw."""
    count = min(size, _WATCHED_ENTRIES, max(1, _WATCHED_VALUES // n))
    if chosen is not None:
        return chosen[:count]
    return np.random.default_rng(0).choice(size, count, replace=False)


def learn_ranges(
    seen: Survey, entries: np.ndarray, covariates: np.ndarray, used: np.ndarray
) -> Ranges | None:
    """The ranges of the samples that are `used`, a mask. None if they are too few to have any."""
    used = used & np.isfinite(seen.by_sample[0])
    if used.sum() < _FEWEST:
        return None
    low, high = seen.by_sample[:, used].astype(np.float64)
    level = float(np.median(low / 2 + high / 2))
    centre, spread = _centre_and_spread(seen, np.flatnonzero(used))
    limit = _limit(_furthest_entries(seen, centre, spread)[used])
    bands = np.stack([centre, limit * spread])[:, seen.columns]
    reach = _limit(np.maximum(high - level, level - low))
    ranges = Ranges(level, reach, entries, bands, _bands(covariates[used]))
    sizes = np.maximum(high, -low)
    if seen.by_entry[0].size < _FEWEST_ENTRIES or not sizes.any():
        return ranges
    sizes = sizes[sizes > 0]
    return replace(ranges, size=float(np.median(sizes)), least_size=1 / (_FAINT * _limit(1 / sizes)))


def check_samples(
    ranges: Ranges, seen: Survey, covariates: np.ndarray, naming: Naming, used: np.ndarray | None = None
) -> None:
    """Warn of samples outside `ranges`. `used` masks the training samples, and is None for new ones."""
    # An entry whose extremes keep to its band has no wild sample, so usually no value needs reading.
    extremes = seen.by_entry.reshape(2, -1)[:, seen.watch]
    suspects = np.flatnonzero(_excess(extremes, ranges.bands[:, : len(seen.watch)]).max(0) > 1)
    count = len(suspects)
    values = np.column_stack([*([seen.values_of(suspects)] if count else []), seen.by_sample.T])
    bands = np.column_stack([ranges.bands[:, suspects], *[[ranges.level, ranges.reach]] * 2])
    excess = _excess(values, bands)
    if (wild := _wild(excess, used)).size:
        row = wild[0]
        column = int(excess[row, : count if excess[row, :count].max(initial=0) > 1 else None].argmax())
        value, place = values[row, column], "one entry"
        if column < count:
            index = np.unravel_index(ranges.entries[suspects[column]], naming.shape)
            place = f"entry ({', '.join(map(str, index))})"
        _warn("X", wild, naming, f"{place} is {value:.4g}", bands[0, column], used is None)
    _check_sizes(ranges, seen, naming, used, wild)
    _check_columns("covariates", covariates, ranges.covariates, naming, used)
    if used is None:
        _check_covariate_sizes(covariates, ranges.covariates, naming)


def _check_sizes(
    ranges: Ranges, seen: Survey, naming: Naming, used: np.ndarray | None, named: np.ndarray
) -> None:
    """Warn of samples whose values are all tiny, as volts are among microvolts. An empty one is fine."""
    sizes = np.maximum(seen.by_sample[1], -seen.by_sample[0])
    is_faint = (sizes > 0) & (sizes < ranges.least_size) & (True if used is None else used)
    if (faint := np.setdiff1d(np.flatnonzero(is_faint), named)).size:
        finding = f"the largest magnitude is {sizes[faint[0]]:.4g}"
        _warn("X", faint, naming, finding, ranges.size, used is None)


def _check_covariate_sizes(table: np.ndarray, bands: np.ndarray, naming: Naming) -> None:
    sizes = np.abs(table).max(0, initial=0)
    is_faint = (
        (sizes < _FAINT_COVARIATE * bands[1]) & np.isfinite(bands[1]) & (np.count_nonzero(table, 0) > 2)
    )
    for column in np.flatnonzero(is_faint & (_excess(table, bands).max(0, initial=0) <= 1))[:1]:
        finding = f"{_covariate(naming, column)} is {table[0, column]:.4g}"
        _warn("covariates", np.arange(len(table)), naming, finding, bands[0, column], True)


def _covariate(naming: Naming, column: int) -> str:
    return f"column {column}" if naming.covariates is None else repr(str(naming.covariates[column]))


def check_target(y: np.ndarray, naming: Naming, used: np.ndarray) -> None:
    """Warn of training samples whose numeric target, of shape (n, …), is out of the others' range."""
    if used.sum() >= _FEWEST:
        table = y.reshape(len(y), -1).astype(np.float64)
        _check_columns("y", table, _bands(table[used]), naming, used)


def has_wild_values(y: np.ndarray) -> bool:
    """Whether `check_target` would warn."""
    return not np.array_equal(without_wild_values(y), y, equal_nan=True)


def without_wild_values(y: np.ndarray) -> np.ndarray:
    """`y`, with the values that `check_target` would warn of clipped to the range of the others."""
    table = y.reshape(len(y), -1).astype(np.float64)
    wild = _wild(_excess(table, _bands(table)), None) if len(y) >= _FEWEST else np.empty(0, int)
    if not 0 < len(wild) < len(y):
        return y
    others = np.delete(y, wild, 0)
    return y.clip(others.min(0), others.max(0))


def _check_columns(
    source: str, table: np.ndarray, bands: np.ndarray, naming: Naming, used: np.ndarray | None
) -> None:
    excess = _excess(table, bands)
    if (wild := _wild(excess, used)).size:
        column = int(excess[wild[0]].argmax())
        place = "the value" if table.shape[1] == 1 else f"column {column}"
        if source == "covariates" and naming.covariates is not None:
            place = _covariate(naming, column)
        _warn(
            source, wild, naming, f"{place} is {table[wild[0], column]:.6g}", bands[0, column], used is None
        )


def _bands(table: np.ndarray) -> np.ndarray:
    """Each column's median, and how far from it a value may lie: (n, q) → (2, q)."""
    centres = np.median(table, axis=0)
    return np.stack([centres, np.array([_limit(column) for column in np.abs(table - centres).T])])


def _limit(distances: np.ndarray) -> float:
    """The distance beyond which a sample is wild: a gap above the furthest ordinary one."""
    falling = np.sort(distances[distances > 0])[::-1].astype(np.float64)
    if 2 * len(falling) < _FEWEST:  # a rare indicator, or a constant, has no scale to judge by
        return np.inf
    # Each of these may be the furthest ordinary sample.
    edges = falling[: 1 + max(1, int(_MOST_WILD * len(falling)))]
    gaps = np.clip(edges / np.median(falling), _LEAST_GAP, _WIDEST_GAP) * (1 + _SMALL_STUDY / len(falling))
    limits = edges * gaps
    return float(limits[np.flatnonzero(edges[:-1] > limits[1:]).max(initial=-1) + 1])


def _centre_and_spread(seen: Survey, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column of the survey's table, its median over the rows `used`, and the width of its range
    less the exceptions. The width is infinite where it would be 0.
    """
    rows = used[np.linspace(0, len(used) - 1, min(len(used), _SCALE_SAMPLES)).astype(int)]
    drawn = seen.table.index_select(0, send(rows, seen.table.device)).T.contiguous()
    counts = np.full(len(drawn), len(rows))
    if not seen.complete:
        [counts] = fetch(drawn.isfinite().sum(1))
        drawn = drawn.nan_to_num(torch.inf, torch.inf, torch.inf)
    cut = np.ceil(_MOST_WILD * counts).astype(int)
    ranks = np.column_stack([cut, counts // 2, counts - 1 - cut]).clip(0, len(rows) - 1)
    [found] = fetch(_sorted_rows(drawn).gather(1, send(ranks, drawn.device)))
    low, centre, high = np.where(counts >= _FEWEST, found.T, 0).astype(np.float64)
    return centre, np.where(high > low, high - low, np.inf)


def _sorted_rows(table: Tensor) -> Tensor:
    """It may sort `table` in place. On the CPU, NumPy's sort is many times quicker than torch's."""
    if not table.is_cpu:
        return table.sort().values
    table.numpy().sort()
    return table


def _furthest_entries(seen: Survey, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Each sample's largest `_excess` in the survey's table, found where that lies."""
    table = seen.table
    centres, spreads = send_like(np.stack([centre, spread]), table)
    furthest = table.new_empty(len(table))
    runs = batches(len(table), table.shape[1], tile_entries(table))
    scratch = table.new_empty(-(-len(table) // len(runs)), table.shape[1])
    for run in runs:
        excess = torch.sub(table[run], centres, out=scratch[: run.stop - run.start]).abs_().div_(spreads)
        if not seen.complete:
            excess.masked_fill_(~table[run].isfinite(), 0)
        torch.amax(excess, 1, out=furthest[run])
    return fetch(furthest)[0]


def _excess(table: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Each value's distance from its column's centre, over the band's width; 0 for a gap."""
    with np.errstate(invalid="ignore", over="ignore"):
        centre, width = bands.astype(table.dtype)
        return np.where(np.isfinite(table), np.abs(table - centre) / width, 0)


def _wild(excess: np.ndarray, used: np.ndarray | None) -> np.ndarray:
    """The rows that leave a band, the furthest first."""
    worst = excess.max(1, initial=0) * (1 if used is None else used)
    rows = np.flatnonzero(worst > 1)
    return rows[np.argsort(-worst[rows], kind="stable")]


def _warn(source: str, wild: np.ndarray, naming: Naming, finding: str, typical: float, new: bool) -> None:
    def name(rows: np.ndarray) -> str:
        return listing(rows, quote=False) if naming.ids is None else listing(naming.ids[rows])

    several, by_position = len(wild) > 1, "" if naming.ids is not None else " (counting from 0)"
    who = f"Samples {name(wild)}{by_position} are" if several else f"Sample {name(wild)}{by_position} is"
    where = f"for {name(wild[:1])}, " if several else ""
    advice = (
        "Such a prediction is an extrapolation. Check for other units, or a missing-value code."
        if new
        else "One such sample can decide the fit. Check for other units or a missing-value code, "
        "then correct, drop or transform the values."
    )
    message = (
        f"{who} far outside the range of the {'training' if new else 'other'} samples in {source}: "
        f"{where}{finding}, where {typical:.4g} is typical. {advice}"
    )
    warnings.warn(OutOfRangeWarning(message, source, np.sort(wild)), stacklevel=caller_level())

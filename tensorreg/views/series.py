"""Samples as channels that run along one mode: time, wavelength or position."""

import re
from itertools import pairwise, product
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from tensorreg.labels.labels import Labels, label_text, mode_positions
from tensorreg.labels.names import listing, name_key
from tensorreg.runtime.transfer import fetch
from tensorreg.samples import Samples
from tensorreg.views.base import NotApplicableError, some_samples

SHORTEST = 12
_TIME = re.compile(r"times?(points?|steps?|s|ms)?|t|latency|seconds?|frames?|wave(length|number)s?|emission")
_ORDERED = 0.15  # by how much neighbours must correlate more than distant entries do


def find_time_mode(given: int | str, samples: Samples, names: list[str]) -> int:
    """The mode, from 0, that `given` names. For "auto": one that is called time, else the one along which
    neighbours are most alike, else the longest.
    """
    shape, keys = samples.sample_shape, list(map(name_key, names))
    if isinstance(given, Integral) and not isinstance(given, bool) and -len(shape) <= given < len(shape):
        return int(given) % len(shape)
    if isinstance(given, str) and name_key(given) in keys:
        return keys.index(name_key(given))
    if not isinstance(given, str) or given != "auto":
        raise ValueError(
            f"time_mode must be 'auto', a mode's name ({listing(names)}), or its place among the "
            f"{len(shape)} modes of a sample, from 0; got {given!r}."
        )
    long = [mode for mode, size in enumerate(shape) if size >= SHORTEST]
    if not long:
        raise NotApplicableError(f"no mode has the {SHORTEST} entries of a series")
    if named := [mode for mode in long if _TIME.fullmatch(keys[mode])]:
        return named[0]
    block = some_samples(samples, 200)
    block = block - block.mean(0)
    block = (block / block.square().mean(0).sqrt()).nan_to_num(0, 0, 0)
    order = np.array(
        fetch(*(_likeness(block, mode, 1) - _likeness(block, mode, shape[mode] // 3) for mode in long))
    )
    sizes = np.array([shape[mode] for mode in long])
    return long[int(np.argmax(np.maximum(order, _ORDERED) * np.sqrt(sizes) + 1e-9 * np.array(long)))]


def _likeness(block: Tensor, mode: int, lag: int) -> Tensor:
    length = block.shape[mode + 1] - lag
    return (block.narrow(mode + 1, 0, length) * block.narrow(mode + 1, lag, length)).mean()


def as_series(block: Tensor, mode: int) -> Tensor:
    """(n, channels, time)."""
    return block.movedim(mode + 1, -1).reshape(len(block), -1, block.shape[mode + 1])


def channels_of(
    shape: tuple[int, ...], names: list[str], labels: Labels, mode: int
) -> tuple[str, np.ndarray | None]:
    """The name and labels of the other modes, taken as one."""
    others = [at for at in range(len(shape)) if at != mode]
    if len(others) < 2:
        return (names[others[0]], labels[others[0]]) if others else ("channel", None)
    texts = [label_text(np.arange(shape[at]) if (own := labels[at]) is None else own) for at in others]
    return " × ".join(names[at] for at in others), np.array([" × ".join(each) for each in product(*texts)])


def band_edges(length: int, count: int) -> np.ndarray:
    """Where up to `count` bands of equal width in octaves begin and end among the FFT's frequencies."""
    top = length // 2 + 1
    lowest = max(1.0, top / 2**7)
    return np.unique(np.r_[1, np.geomspace(max(lowest, 2), top, count).round()].astype(int).clip(1, top))


def band_labels(edges: np.ndarray, length: int, times: np.ndarray | None) -> np.ndarray:
    """In cycles per unit of the mode's labels, so in hertz for seconds; without labels, per entry."""
    positions = mode_positions(times)
    span = length * (1.0 if positions is None else float(np.abs(np.median(np.diff(positions)))))
    return np.array([f"{(low - 0.5) / span:.3g}–{(high - 0.5) / span:.3g}" for low, high in pairwise(edges)])


def spectra(series: Tensor) -> Tensor:
    """The FFT under a Tukey window, which keeps a drift from leaking into every band."""
    length = series.shape[-1]
    places = (torch.arange(length, dtype=series.dtype, device=series.device) + 0.5) / length
    window = (torch.minimum(places, 1 - places).mul(10).clamp_max(1) * (torch.pi / 2)).sin().square()
    return torch.fft.rfft((series - series.mean(-1, keepdim=True)) * window)

"""Samples as channels that run along one mode: time, wavelength or position."""

import re
import warnings
from itertools import pairwise, product
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from tensorreg.labels.labels import Labels, label_text, mode_positions
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing, name_key
from tensorreg.runtime.transfer import fetch
from tensorreg.samples import Samples
from tensorreg.views.base import NotApplicableError, some_samples

SHORTEST = 12
_TIME = re.compile(r"times?(points?|steps?|s|ms)?|t|latency|seconds?|frames?|wave(length|number)s?|emission")
# Predictability, in nats for each entry, below this is no evidence of order. The longer mode then wins.
_LEAST_PREDICTABLE = 0.1
_STOP_BAND = 1e-3  # Power below this share of the mean is all alike, as it depends on leakage and rounding.
_RHYTHM = 0.2  # In a band-passed series, the slowest waves have less than this share of the mean power.
_CLEAR = 4.0  # A mode is taken for time without a doubt if its score is this many times the next one's.


def time_modes(given: int | str, samples: Samples, names: list[str]) -> list[int]:
    """The mode, from 0, that `given` names. For "auto": one that is called time, else the one whose series
    are most predictable from their own past. If that is unclear, the runner-up follows it.
    """
    shape = samples.sample_shape
    keys = list(map(name_key, names))
    if isinstance(given, Integral) and not isinstance(given, bool) and -len(shape) <= given < len(shape):
        return [int(given) % len(shape)]
    if isinstance(given, str) and name_key(given) in keys:
        return [keys.index(name_key(given))]
    if not isinstance(given, str) or given != "auto":
        raise ValueError(
            f"time_mode must be 'auto', a mode's name ({listing(names)}), or its place among the "
            f"{len(shape)} modes of a sample, from 0; got {given!r}."
        )
    long = [mode for mode, size in enumerate(shape) if size >= SHORTEST]
    if not long:
        raise NotApplicableError(f"no mode has the {SHORTEST} entries of a series")
    if named := [mode for mode in long if is_called_time(names[mode])]:
        return named[:1]
    if len(long) == 1:
        return long
    block = standardised_samples(samples)
    powers = dict(zip(long, fetch(*(_relative_power(block, mode) for mode in long))))
    scores = {mode: max(_predictability(powers[mode]), _LEAST_PREDICTABLE) * shape[mode] for mode in long}
    best, second = sorted(long, key=lambda mode: (scores[mode], mode), reverse=True)[:2]
    if scores[best] >= _CLEAR * scores[second]:
        return [best]
    # Smoothness across sensors puts the power in the slowest waves, so a rhythm tells time from space.
    return sorted([best, second], key=lambda mode: powers[mode][:2].mean() > _RHYTHM)


def is_called_time(name: str) -> bool:
    return bool(_TIME.fullmatch(name_key(name)))


def find_time_mode(given: int | str, samples: Samples, names: list[str]) -> int:
    """The first of `time_modes`, with a warning if there is a doubt."""
    best, *others = time_modes(given, samples, names)
    if others:
        warnings.warn(
            f"It is unclear which mode is time: time_mode={best} is taken, and time_mode={others[0]} is "
            "about as likely. Pass time_mode to choose.",
            stacklevel=caller_level(),
        )
    return best


def standardised_samples(samples: Samples) -> Tensor:
    """Some of the samples, with each entry at a mean of 0 and a variance of 1."""
    block = some_samples(samples, 200, 2**20)
    block = block - block.mean(0)
    return (block / block.square().mean(0).sqrt()).nan_to_num(0, 0, 0)


def _relative_power(block: Tensor, mode: int) -> Tensor:
    """The mean spectrum along a mode, from the slowest wave on, with a mean of 1."""
    power = spectra(as_series(block, mode))[..., 1:].abs().square().mean((0, 1))
    return (power / power.mean()).nan_to_num(1.0).clamp_min(_STOP_BAND)


def _predictability(power: np.ndarray) -> float:
    """The log of a series' variance over its best one-step prediction error, by Kolmogorov's formula.

    It is 0 for a flat spectrum, and large for power in any narrow band, whether of slow or of fast waves.
    """
    return float(-np.log(power).mean())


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

"""A view of the shapes in a series, by random filters, after MiniRocket (Dempster, Schmidt and Webb 2021)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.arguments import check_integer, check_seed
from tensorreg.labels.labels import Labels
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.samples import Samples
from tensorreg.samples.mapped import Change
from tensorreg.views.base import NotApplicableError, View, some_samples
from tensorreg.views.series import as_series, find_time_mode

_TAPS, _PER_MIX, _THRESHOLDS, _WINDOWS = 9, 6, 3, 3
_MOST_DILATIONS, _MOST_CHANNELS, _MOST_MIXED = 6, 400, 6
_CACHED_BYTES = 2**20  # of responses, which are read several times


@dataclass(eq=False, repr=False)
class RandomFilters(View):
    """How often random, dilated filters respond above some thresholds, overall and in windows of time.

    Each filter runs along a sparse mix of channels. A linear model of the result recognises a shape wherever
    in a window it occurs, as in a movement.

    Parameters
    ----------
    time_mode : "auto", str or int
        The mode to filter along: its name, or its place among a sample's modes, from 0.
    n_filters : int
        About how many filters to draw. Each gives 12 features.
    random_state : None, int or NumPy generator
        The seed of the filters.

    Attributes
    ----------
    time_mode_ : int
        The place of that mode.
    shape_ : tuple
        (n_features,).

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg.views import RandomFilters
    >>> RandomFilters(n_filters=12).fit_transform(np.random.default_rng(0).normal(size=(5, 2, 20))).shape
    (5, 144)
    """

    time_mode: int | str = "auto"
    n_filters: int = 500
    random_state: Any = None

    _title, _is_array = "shapes in the series", False

    def _learn(self, samples: Samples, names: list[str], labels: Labels) -> None:
        mode = self.time_mode_ = find_time_mode(self.time_mode, samples, names)
        series = as_series(some_samples(samples, 16), mode)
        rng = np.random.default_rng(check_seed(self.random_state))
        _, channels, length = series.shape
        if channels > _MOST_CHANNELS:
            raise NotApplicableError(f"filters take at most {_MOST_CHANNELS} channels, not {channels:,}")
        self.dilations_ = np.unique(
            np.geomspace(1, max(1, (length - 1) / (_TAPS - 1)), _MOST_DILATIONS).astype(int)
        )
        shape = (
            len(self.dilations_),
            -(-check_integer("n_filters", self.n_filters) // (_PER_MIX * len(self.dilations_))),
        )
        counts = (2 ** rng.uniform(0, np.log2(min(channels, _MOST_MIXED) + 1), (*shape, 1))).astype(int)
        chosen = rng.random((*shape, channels)).argsort(2) < counts
        [spreads] = fetch((series - series.mean((0, 2), keepdim=True)).abs().mean((0, 2)))
        self.mixes_ = chosen * rng.choice([-1.0, 1.0], chosen.shape) / np.where(spreads > 0, spreads, np.inf)
        self.taps_ = np.where(rng.random((*shape, _PER_MIX, _TAPS)).argsort(3) < 3, 2.0, -1.0)
        self.taps_[:, :, 0] = np.hanning(_TAPS + 2)[1:-1]  # the others are blind to the level
        found = []
        levels = (np.arange(_THRESHOLDS) + rng.random((*shape, _PER_MIX, _THRESHOLDS))) / _THRESHOLDS
        for responses, own in zip(self._responses(series, *self._filters(series)), 0.05 + 0.9 * levels):
            values = responses.movedim(0, 2).flatten(2)
            values = values[..., :: 1 + values.shape[2] // 500].sort(2).values
            found.append(values.gather(2, send_like(own * (values.shape[2] - 1), values).long()))
        [self.thresholds_] = fetch(torch.stack(found))
        self.shape_ = (self.thresholds_.size * (_WINDOWS + 1),)
        self.names_ = ["feature"]
        self.labels_ = [None]

    def _filters(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return send_like(self.mixes_, like), send_like(self.taps_, like)

    def _responses(self, series: Tensor, mixes: Tensor, taps: Tensor) -> Iterator[Tensor]:
        """For each dilation, (n, mixes, filters, time)."""
        length = series.shape[2]
        for step, mix, own in zip(self.dilations_.tolist(), mixes, taps):
            padded = torch.nn.functional.pad(mix @ series, (step * (_TAPS // 2),) * 2, "replicate")
            yield own @ padded.unfold(2, length, step)

    def _change(self, like: Tensor) -> Change:
        filters, thresholds = self._filters(like), send_like(self.thresholds_, like).movedim(3, 1)[..., None]
        length = self.input_shape_[self.time_mode_]
        windows = np.c_[
            np.arange(length)[:, None] * _WINDOWS // length == np.arange(_WINDOWS), np.ones(length)
        ]
        pooling = send_like(windows / windows.sum(0).clip(1), like)

        def features(series: Tensor) -> Tensor:
            parts = []
            for responses, levels in zip(self._responses(series, *filters), thresholds):
                above = torch.empty_like(responses)
                parts += [(torch.gt(responses, level, out=above) @ pooling).flatten(1) for level in levels]
            return torch.cat(parts, 1)

        def change(block: Tensor) -> Tensor:
            series, each = as_series(block, self.time_mode_), thresholds[0, 0].nbytes * length
            runs = batches(len(block), each, _CACHED_BYTES if block.is_cpu else budget(block.device) // 4)
            return torch.cat([features(series[run]) for run in runs])

        return change

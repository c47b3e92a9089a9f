"""Views of how channels vary along time: their covariance, and their power in bands."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import eigh
from tensorreg.estimator.arguments import check_integer
from tensorreg.labels.labels import Labels
from tensorreg.runtime.transfer import fetch, send_like
from tensorreg.samples import Samples
from tensorreg.samples.mapped import Change
from tensorreg.views.base import NotApplicableError, View, median, some_samples
from tensorreg.views.logarithm import logarithm
from tensorreg.views.series import as_series, band_edges, band_labels, channels_of, find_time_mode, spectra

MOST_CHANNELS = 400
_FLOOR = 1e-4  # of the mean correlation's eigenvalues: a common reference leaves one at zero
_LEAST_EIGENVALUE = 1e-6  # of a whitened covariance, which keeps the logarithm of a flat sample finite


def mean_whitener(matrices: Tensor) -> Tensor:
    """The inverse root of the mean of covariances (n, kinds, c, c), for each kind."""
    # Each sample counts alike, however large, so that an artefact does not set the reference.
    sizes = matrices.diagonal(dim1=2, dim2=3).mean(2)[..., None, None].clamp_min(1e-30)
    values, vectors = eigh((matrices / sizes).mean(0))
    roots = vectors * ((values.clamp_min(0) + _FLOOR) * median(sizes)[..., 0]).rsqrt()[:, None]
    return roots @ vectors.mT


@dataclass(eq=False, repr=False)
class Covariance(View):
    """Each sample's covariance of channels across time, in the tangent space at the training samples' mean.

    The covariance is shrunk, whitened by that mean, and replaced by its matrix logarithm (Barachant et al.
    2012). A linear model of the result reads changes in power and in coupling, as in motor EEG.

    Parameters
    ----------
    time_mode : "auto", str or int
        The mode to take covariances across: its name, or its place among a sample's modes, from 0. All other
        modes are channels.
    bands : int
        1 takes all frequencies together. More gives a covariance for each of up to that many bands.

    Attributes
    ----------
    time_mode_ : int
        The place of that mode.
    shape_ : tuple
        Of a transformed sample: (channels, channels), after an axis of bands if there are several.
    names_, labels_ : list
        The name of each of those axes, and the labels along it.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg.views import Covariance
    >>> Covariance().fit_transform(np.random.default_rng(0).normal(size=(20, 4, 100))).shape
    (20, 4, 4)
    """

    time_mode: int | str = "auto"
    bands: int = 1

    _title = "covariance of channels"

    def _learn(self, samples: Samples, names: list[str], labels: Labels) -> None:
        mode = self.time_mode_ = find_time_mode(self.time_mode, samples, names)
        length = samples.sample_shape[mode]
        channels, several = samples.sample_size // length, check_integer("bands", self.bands) > 1
        if not 1 < channels <= MOST_CHANNELS:
            raise NotApplicableError(f"a covariance takes 2 to {MOST_CHANNELS} channels, not {channels:,}")
        self.edges_ = band_edges(length, self.bands) if several else None
        series = as_series(some_samples(samples, 500), mode)
        spreads = median((series - series.mean(2, keepdim=True)).abs().mean(2))
        scale = torch.where(spreads > 0, 1 / spreads, 0)
        own = self._covariances(series * scale[:, None]).double()
        self.scale_, self.whitener_ = fetch(scale, mean_whitener(own))
        name, along = channels_of(samples.sample_shape, names, labels, mode)
        self.shape_, self.names_, self.labels_ = (channels, channels), [name, f"other {name}"], [along, along]
        if self.edges_ is not None:
            self.shape_, self.names_ = (len(self.edges_) - 1, *self.shape_), ["band", *self.names_]
            self.labels_ = [band_labels(self.edges_, length, labels[mode]), *self.labels_]

    def _covariances(self, series: Tensor) -> Tensor:
        """(n, bands, channels, channels), shrunk by the oracle approximation of Chen et al. (2010)."""
        if self.edges_ is None:
            parts = [series - series.mean(2, keepdim=True)]
        else:
            whole = torch.view_as_real(spectra(series))
            parts = [whole[:, :, low:high].flatten(2) for low, high in pairwise(self.edges_)]
        own, channels = torch.stack([part @ part.mT for part in parts], 1), series.shape[1]
        level = own.diagonal(dim1=2, dim2=3).mean(2)[..., None, None]
        squares = (own / level.clamp_min(1e-30)).square().mean((2, 3), keepdim=True)
        counts = send_like([part.shape[2] for part in parts], own)[:, None, None]
        share = ((squares + 1) / ((counts + 1) * (squares - 1 / channels).clamp_min(1e-12))).clamp_max(1)
        return torch.lerp(own, level * torch.eye(channels, dtype=own.dtype, device=own.device), share)

    def _change(self, like: Tensor) -> Change:
        scale, whitener = send_like(self.scale_, like), send_like(self.whitener_, like)

        def change(block: Tensor) -> Tensor:
            own = whitener @ self._covariances(as_series(block, self.time_mode_) * scale[:, None]) @ whitener
            return logarithm(own, _LEAST_EIGENVALUE).view(len(block), *self.shape_)

        return change


@dataclass(eq=False, repr=False)
class BandPower(View):
    """The logarithm of each channel's power in bands of frequency, over that of a typical training sample.

    Parameters
    ----------
    time_mode : "auto", str or int
        The mode to take spectra along: its name, or its place among a sample's modes, from 0.
    bands : int
        The most bands. They are equally wide in octaves.

    Attributes
    ----------
    time_mode_ : int
        The place of that mode.
    shape_ : tuple
        Of a transformed sample: its other modes, and then the bands.
    names_, labels_ : list
        The name of each of those axes, and the labels along it. Bands are in hertz if times are in seconds.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg.views import BandPower
    >>> BandPower(bands=5).fit_transform(np.random.default_rng(0).normal(size=(20, 4, 100))).shape
    (20, 4, 5)
    """

    time_mode: int | str = "auto"
    bands: int = 14

    _title = "power in bands"

    def _learn(self, samples: Samples, names: list[str], labels: Labels) -> None:
        mode = self.time_mode_ = find_time_mode(self.time_mode, samples, names)
        shape, block = samples.sample_shape, some_samples(samples, 500)
        self.edges_ = band_edges(shape[mode], check_integer("bands", self.bands))
        self.unit_ = float(block.abs().mean()) or 1.0
        [self.typical_] = fetch(median(self._powers(block)))
        others = [at for at in range(len(shape)) if at != mode]
        self.shape_ = (*(shape[at] for at in others), len(self.edges_) - 1)
        self.names_ = [*(names[at] for at in others), "band"]
        self.labels_ = [*(labels[at] for at in others), band_labels(self.edges_, shape[mode], labels[mode])]

    def _powers(self, block: Tensor) -> Tensor:
        squares = spectra(block.movedim(self.time_mode_ + 1, -1) / self.unit_).abs().square()
        return torch.stack([squares[..., low:high].mean(-1) for low, high in pairwise(self.edges_)], -1)

    def _change(self, like: Tensor) -> Change:
        inverse = send_like(np.divide(1, self.typical_, out=0 * self.typical_, where=self.typical_ > 0), like)
        return lambda block: (self._powers(block) * inverse + 0.01).log()

"""MNE's epochs as a labelled array, with the places of their sensors."""

from functools import cache

import mne
import numpy as np

from tensorreg.io.labelled import LabelledArray
from tensorreg.io.recordings.channels import note_doubtful_channels
from tensorreg.io.space import ImageSpace
from tensorreg.labels.names import as_labels, channel_key

_FEWEST_PLACES = 4  # that define a sphere


def from_epochs(epochs: mne.BaseEpochs) -> LabelledArray:
    """Epochs that a user passes as X."""
    note_doubtful_channels(epochs.info)
    return as_array(epochs)


def as_array(epochs: mne.BaseEpochs) -> LabelledArray:
    """With the names, times and places of the channels."""
    values = epochs.get_data(copy=False, verbose="error")
    labels = [None, as_labels(epochs.ch_names), as_labels(epochs.times.round(9))]
    sensors = _on_a_map(_places(epochs.info))
    space = ImageSpace(values.shape[1:], (1, 1), sensors=sensors) if sensors else None
    return LabelledArray(values, [None, "channel", "time"], labels, space)


def _places(info: mne.Info) -> dict[str, np.ndarray]:
    """Where the file has none, a name of the 10-05 system is a place too."""
    stored = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    stored = {name: place for name, place in stored.items() if np.nan_to_num(place).any()}
    if stored:
        return stored
    keys = {name: channel_key(name) for name in info["ch_names"]}
    standard = {name: _standard_places()[key] for name, key in keys.items() if key in _standard_places()}
    # BioSemi's A1 to D32 have a few of those names by chance.
    return standard if 2 * len(standard) > len(keys) else {}


@cache
def _standard_places() -> dict[str, np.ndarray]:
    is_renamed = "colin27_1005" in mne.channels.get_builtin_montages()  # from MNE 1.13 on
    with mne.use_log_level("error"):
        montage = mne.channels.make_standard_montage("colin27_1005" if is_renamed else "standard_1005")
        to_head = mne.channels.compute_native_head_t(montage)
    places = montage.get_positions()["ch_pos"]
    return {name.casefold(): mne.transforms.apply_trans(to_head, place) for name, place in places.items()}


def _on_a_map(places: dict[str, np.ndarray]) -> dict[str, list[float]]:
    """Each channel's place on a map of the head, whose equator is the unit circle and whose nose is up."""
    if len(places) < _FEWEST_PLACES:
        return {}
    points = np.array(list(places.values()))
    fitted = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], np.square(points).sum(1), rcond=None)[0]
    # A few sensors in one region do not show the centre of the head.
    x, y, z = (points - (fitted[:3] if np.linalg.norm(fitted[:3]) < 0.07 else 0)).T
    flat = np.arctan2(np.hypot(x, y), z) / (np.pi / 2) * np.exp(1j * np.arctan2(y, x))
    return {name: [round(at.real, 4), round(at.imag, 4)] for name, at in zip(places, flat.tolist())}

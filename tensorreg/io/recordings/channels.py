"""What each channel of a recording measures, and which channels go into X."""

import re
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import mne
import numpy as np

from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import channel_key, listing

Recording: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs

TRIGGER = "stim"
_BRAIN = {"eeg", "csd", "mag", "grad", "ecog", "seeg", "dbs", "hbo", "hbr"}
# EDF, EEGLAB and FieldTrip seldom store a channel's type, and MNE then calls it EEG. The name still tells.
_NAMED_KINDS = {
    TRIGGER: r"(sti|stim(ulus)?|status|trig(ger)?s?|trg|mark(er)?s?|mkr|events?|ttl|din|uppt|photo(diode)?)"
    r"([\W\d_].*|channel)?",
    "eog": r"(.*[\W_])?([hvlrb]?eog[hvlrud]?|[hv]eo[lrud]?|loc|roc)([\W\d_].*)?",
    "ecg": r"(.*[\W_])?e[ck]g[lr]?([\W\d_].*)?",
    "emg": r"(.*[\W_])?(emg[lr]?|chin)([\W\d_].*)?",
    "misc": r"(resp|temp|gsr|eda|s[ap]o2|pleth|plet|pulse|erg|aux|misc|acc(el)?[xyz]?|gyro[xyz]?)"
    r"([\W\d_].*)?",
}
# A trigger under any other name rests on a few levels, and seldom steps between them.
_MOST_LEVELS = 256
_MOST_STEPS = 0.2


def named_kinds(info: mne.Info) -> dict[str, str]:
    """Each channel's type. Where the file leaves that open, its name decides."""
    kinds = dict(zip(info["ch_names"], info.get_channel_types()))
    for name in (name for name, kind in kinds.items() if kind in ("eeg", "misc")):
        fitting = (kind for kind, pattern in _NAMED_KINDS.items() if re.fullmatch(pattern, name, re.I))
        kinds[name] = next(fitting, kinds[name])
    return kinds


def channel_kinds(recording: Recording) -> dict[str, str]:
    """`named_kinds`, and any channel whose values give it away as a trigger."""
    kinds = named_kinds(recording.info)
    open_names = [name for name, kind in kinds.items() if kind in ("eeg", "misc")]
    stepped = [
        name
        for name in open_names
        if name not in recording.info["bads"] and _only_steps(recording.get_data([name], verbose="error"))
    ]
    # If most channels look so, they are coarse measurements.
    return kinds | dict.fromkeys(stepped if 2 * len(stepped) <= len(kinds) else (), TRIGGER)


def _only_steps(values: np.ndarray) -> bool:
    values = values.ravel()
    steps = np.flatnonzero(np.diff(values))
    is_seldom = 0 < len(steps) <= _MOST_STEPS * len(values)
    return is_seldom and np.isfinite(values).all() and len(np.unique(values[steps])) <= _MOST_LEVELS


def choose_channels(info: mne.Info, kinds: dict[str, str], wanted: Sequence[str], source: str) -> list[str]:
    """The channels that `wanted` lists by name or type. By default those that measure the brain."""
    if wanted:
        keys = set(map(channel_key, wanted))
        kept = [name for name, kind in kinds.items() if channel_key(name) in keys or kind in keys]
        known = {*map(channel_key, kinds), *kinds.values()}
        if absent := [name for name in wanted if channel_key(name) not in known]:
            problem = f"{source} has no channel, or type of channel, {listing(absent)}"
            if not kept:
                raise ValueError(f"{problem}. It has {listing(kinds, 20)}.")
            _warn(f"{problem}.")
        if triggers := [name for name in kept if kinds[name] == TRIGGER]:
            _warn(f"X has the trigger channel(s) {listing(triggers)}, which may give the target away.")
        return kept
    measured = [name for name, kind in kinds.items() if kind != TRIGGER]
    kept = [name for name in measured if kinds[name] in _BRAIN] or measured
    if not kept:
        raise ValueError(f"{source} has only trigger channels: {listing(kinds)}.")
    declared = {name for name, kind in zip(kinds, info.get_channel_types()) if kind == TRIGGER}
    if others := [name for name in kinds if name not in kept and name not in declared]:
        _warn(
            f"{source} has channels that do not measure the brain, and they were left out: "
            f"{_described(others, kinds)}. To keep any, list the names or types that you want in channels."
        )
    if len(units := {kinds[name] for name in kept} & {"eeg", "mag", "grad"}) > 1:
        _warn(
            f"{source} mixes {listing(sorted(units))} channels, whose units differ by orders of magnitude. "
            "Choose one type with channels, or standardise X."
        )
    return kept


def note_doubtful_channels(info: mne.Info) -> None:
    """Epochs that a user passes as X keep all their channels, so the doubtful ones are named."""
    kinds = named_kinds(info)
    if triggers := [name for name, kind in kinds.items() if kind == TRIGGER]:
        _warn(
            "The epochs have a trigger channel, which may give the target away; drop it with "
            f"epochs.drop_channels({triggers})."
        )
    others = [name for name, kind in kinds.items() if kind not in _BRAIN and kind != TRIGGER]
    if others and not _BRAIN.isdisjoint(kinds.values()):
        _warn(
            f"The epochs have channels that do not measure the brain: {_described(others, kinds)}. A model "
            "may read the target from them; epochs.drop_channels leaves them out."
        )
    if info["bads"]:
        _warn(f"The epochs have the channel(s) {listing(info['bads'])}, which are marked as bad.")


def _described(names: list[str], kinds: dict[str, str]) -> str:
    words = {name: "a trigger" if kinds[name] == TRIGGER else kinds[name] for name in names}
    return listing((f"{name!r} ({word})" for name, word in words.items()), 12, quote=False)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=caller_level())

"""One file of EEG gives the brain's channels as they were recorded, around the right events."""

import warnings

import mne
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import tensorreg
from experiments.data import load_data
from tensorreg.io import read_array, read_table

BRAIN = ["Fz", "Cz", "Pz", "C3", "C4"]
WINDOW = {"window": [0, 0.2]}
ONSETS = np.arange(100, 900, 100)
CODES = [1, 2] * 4


def recording(extra=(), trigger=None, kind="eeg", name="STI 014"):
    """Ten seconds of noise at 100 Hz. A trigger that is typed as EEG is in microvolts, as exports have it."""
    names = [*BRAIN, *extra]
    values = 1e-5 * np.random.default_rng(0).normal(size=(len(names), 1000))
    kinds = ["eeg"] * len(names)
    if trigger is not None:
        values = np.vstack([values, trigger * (1e-6 if kind == "eeg" else 1)])
        names, kinds = [*names, name], [*kinds, kind]
    return mne.io.RawArray(values, mne.create_info(names, 100, kinds), verbose="error")


def pulses(codes=CODES):
    line = np.zeros(1000)
    for onset, code in zip(ONSETS, codes):
        line[onset : onset + 10] = code
    return line


def saved(raw, path):
    raw.save(path, verbose="error") if path.suffix == ".fif" else raw.export(path, verbose="error")
    return path


def read(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        array = read_array(path, **WINDOW, **options)
        options.pop("channels", None)
        events = read_table(path, **WINDOW, **options)["event"].astype(str).tolist()
    return array, events, " ".join(str(each.message) for each in caught)


def expected(raw, onsets=ONSETS):
    return np.stack([raw.get_data(BRAIN)[:, onset : onset + 21] for onset in onsets])


@pytest.mark.parametrize("file", ["a.edf", "a.set", "a_raw.fif"])
@pytest.mark.parametrize("name", ["STI 014", "Marker", "Ch33"])
def test_a_trigger_under_any_name_gives_the_events_and_stays_out_of_x(tmp_path, file, name):
    raw = recording(trigger=pulses(), name=name)
    array, events, said = read(saved(raw, tmp_path / file))
    assert array.labels[1].tolist() == BRAIN and events == list("12121212")
    assert f"{name!r} (a trigger)" in said
    assert_allclose(array.values, expected(raw), atol=2e-9)


def test_a_comment_hides_no_trigger(tmp_path):
    raw = recording(trigger=pulses(), kind="stim").set_annotations(mne.Annotations([0.5], 0, ["cap moved"]))
    path = saved(raw, tmp_path / "a_raw.fif")
    _, events, said = read(path)
    assert events == list("12121212") and "not at its annotations 'cap moved'" in said
    assert read(path, events=["2", "cap moved"])[1] == ["cap moved", *"2222"]


def test_annotations_name_their_triggers_in_a_cropped_file(tmp_path):
    raw = recording(trigger=pulses(), kind="stim")
    whole = expected(raw)
    raw.set_annotations(mne.Annotations(ONSETS / 100, 0, ["face", "house"] * 4)).crop(0.37)
    array, events, said = read(saved(raw, tmp_path / "a_raw.fif"))
    assert events == ["face", "house"] * 4 and not said
    assert_allclose(array.values, whole, rtol=1e-6)


@pytest.mark.parametrize(
    ("steps", "found"),
    [
        ([(100, 110, 4), (110, 120, 2)], {100: "4", 110: "2"}),  # a code right after a higher one
        ([(100, 101, 1), (101, 110, 5), (110, 111, 4), (200, 210, 2), (300, 310, 2)],
         {100: "5", 200: "2", 300: "2"}),  # lines that switch a sample apart
        ([(100, 130, 1), (110, 120, 33)], {100: "1", 110: "33"}),  # a response during a stimulus
        ([(0, 10, 3), (200, 210, 1)], {0: "3", 200: "1"}),  # a pulse in the first sample
        ([(0, 1000, 65280), (100, 110, 65281)], {100: "1"}),  # lines that stay high
        ([(100, 110, -32767)], {100: "32769"}),  # Neuromag's 16th line
    ],
)  # fmt: skip
def test_pulses_are_read_as_they_were_sent(tmp_path, steps, found):
    line = np.zeros(1000)
    for start, end, code in steps:
        line[start:end] = code
    raw = recording(trigger=line, kind="stim")
    array, events, _ = read(saved(raw, tmp_path / "a_raw.fif"))
    assert events == list(found.values())
    assert_allclose(array.values, expected(raw, found), rtol=1e-6)


@pytest.mark.parametrize(("file", "mark"), [("a.set", "boundary"), ("a_raw.fif", "New Segment/")])
def test_an_epoch_across_a_joint_is_left_out(tmp_path, file, mark):
    raw = recording()
    # EEGLAB's duration is that of what was removed, so the epoch at 4 s is whole.
    raw.set_annotations(
        mne.Annotations([*ONSETS / 100, 3.095, 6], [*[0] * 8, 2, 0], [*"abababab", mark, mark])
    )
    array, events, said = read(saved(raw, tmp_path / file))
    assert events == list("abbabab") and "1 epoch(s)" in said
    assert_allclose(array.values, expected(raw, np.delete(ONSETS, 2)), rtol=1e-5)


@pytest.mark.parametrize("file", ["a_raw.fif", "a-epo.fif"])
def test_a_projector_that_is_switched_off_is_not_applied(tmp_path, file):
    raw = recording().set_annotations(mne.Annotations(ONSETS / 100, 0, "a"))
    raw.set_eeg_reference(projection=True, verbose="error")
    epochs = mne.Epochs(raw, tmin=-0.1, tmax=0.3, baseline=None, proj=False, verbose="error")
    array, _, said = read(saved(epochs if "epo" in file else raw, tmp_path / file))
    assert "switched off" in said
    assert_allclose(array.values, expected(raw), rtol=1e-6)


def test_eyes_and_muscles_are_left_out_unless_they_are_asked_for(tmp_path):
    raw = recording(["VEOG", "EMG chin", "ECG1"]).set_annotations(
        mne.Annotations(ONSETS / 100, 0, list("ab" * 4))
    )
    path = saved(raw, tmp_path / "a.edf")
    array, _, said = read(path)
    assert array.labels[1].tolist() == BRAIN and "'VEOG' (eog), 'EMG chin' (emg), 'ECG1' (ecg)" in said
    assert read(path, channels=["eeg", "VEOG"])[0].labels[1].tolist() == [*BRAIN, "VEOG"]
    # A model of an earlier release has such channels, and gets them again.
    coding = {"mode_names": ["channel", "time"], "mode_labels": [[*BRAIN, "ECG1"], None], **WINDOW}
    assert load_data({"name": "file", "x": str(path)}, coding=coding).X.shape == (8, 6, 21)
    epochs = mne.Epochs(raw, tmin=0, tmax=0.1, baseline=None, preload=True, verbose="error")
    with pytest.warns(UserWarning, match="do not measure the brain: 'VEOG'"):
        tensorreg.TensorRidge().fit(epochs, np.arange(8.0))


def test_an_epoch_of_eeglab_is_named_by_the_event_at_time_zero(tmp_path):
    inside = [(["cue", "left", "press"], [-50, 0, 80]), (["right"], [0]), (["left", "boundary"], [0, 55])]
    epoch = np.array(
        [(np.array(names, object), np.array(times, object)) for names, times in inside],
        [("eventtype", object), ("eventlatency", object)],
    )
    names = [name for each, _ in inside for name in each]
    event = np.array(
        [(name, 1.0 + 10 * at) for at, name in enumerate(names)], [("type", object), ("latency", object)]
    )
    sizes = {"nbchan": 2, "pnts": 31, "trials": 3, "srate": 100.0, "xmin": -0.1, "xmax": 0.2}
    values = np.random.default_rng(0).normal(size=(2, 31, 3))
    scipy.io.savemat(
        tmp_path / "a.set", {"EEG": {"data": values, "epoch": epoch, "event": event, "chanlocs": [], **sizes}}
    )
    _, events, said = read(tmp_path / "a.set")
    assert events == ["left", "right"] and "pass a joint" in said

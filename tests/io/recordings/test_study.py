"""A study's files become one array, with each epoch's subject and all that is known of it."""

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose

from experiments.data import load_data
from tensorreg.io import read_array, read_recordings, read_table
from tests.runner.command import run

CHANNELS = ["Fz", "Cz", "Pz", "C3", "C4"]
WINDOW = [0, 0.05]


def write_bids(root, subjects=2, runs=2):
    """Only events.tsv has the events. Faces raise Pz. Every other subject has its channels reversed."""
    rng = np.random.default_rng(0)
    for subject, number in np.ndindex(subjects, runs):
        folder = root / f"sub-{subject + 1:02}" / "eeg"
        folder.mkdir(parents=True, exist_ok=True)
        values = 1e-6 * rng.normal(size=(6, 500))
        values[2] += 4e-6 * np.tile(np.arange(100) // 10 == 5, 5) + 1e-5 * subject
        raw = mne.io.RawArray(values, mne.create_info([*CHANNELS, "EXG1"], 100, "eeg"), verbose="error")
        stem = folder / f"sub-{subject + 1:02}_task-a_run-{number + 1}"
        raw.reorder_channels(raw.ch_names[:: (-1) ** subject]).save(f"{stem}_eeg.fif", verbose="error")
        events = {
            "onset": np.arange(1, 9) / 2,
            "duration": 0,
            "trial_type": ["face", "house"] * 4,
            "rt": rng.random(8),
        }
        pd.DataFrame(events).to_csv(f"{stem}_events.tsv", sep="\t", index=False)
    (root / "task-a_channels.tsv").write_text("name\ttype\tstatus\nEXG1\tHEOG\tgood\nFz\tEEG\tn/a\n")
    people = "".join(f"sub-{subject:02}\t{20 + subject}\n" for subject in range(subjects, 0, -1))
    (root / "participants.tsv").write_text(f"participant_id\tage\n{people}")
    (root / "derivatives").mkdir()
    (root / "derivatives/sub-01_task-a_eeg.edf").write_text("not read")
    return root


def write_epochs(path, channels=CHANNELS, rate=100):
    values = np.ones((4, 1, 6)) * np.array([sum(map(ord, name.lower())) for name in channels])[:, None]
    path.parent.mkdir(exist_ok=True)
    mne.EpochsArray(values, mne.create_info(channels, rate, "eeg"), verbose="error").save(
        path, verbose="error"
    )


def test_a_bids_data_set_is_read_with_its_tables(tmp_path):
    root = write_bids(tmp_path)
    stem = root / "sub-02/eeg/sub-02_task-a_run-2"
    stem.with_name(f"{stem.name}_channels.tsv").write_text(
        "name\ttype\tstatus\nEXG1\tEOG\tgood\nC3\tEEG\tbad\n"
    )
    with stem.with_name(f"{stem.name}_events.tsv").open("a") as file:
        file.write("3.9\t0.3\tBAD_blink\tn/a\n")
    with pytest.warns(UserWarning) as caught:
        X, trials = read_recordings(root, window=WINDOW)
    assert sum("'EXG1' (eog)" in str(each.message) for each in caught) == 1
    assert X.labels[1].tolist() == CHANNELS and X.labels[0].tolist() == trials.index.tolist()
    assert trials.groupby("subject")["age"].agg(["mean", "size"]).to_numpy().tolist() == [[21, 16], [22, 15]]
    row = trials.index.get_loc("sub-02_task-a_run-2_epoch-3")
    assert trials.iloc[row][["run", "event", "onset"]].tolist() == ["2", "face", 1.5]
    expected = mne.io.read_raw(f"{stem}_eeg.fif", verbose="error").get_data(CHANNELS)[:, 150:156]
    expected[3] = np.nan
    assert_allclose(X.values[row], expected)


def test_the_runner_groups_by_subject_and_joins_a_table_of_them(tmp_path):
    config = {"name": "recordings", "x": str(write_bids(tmp_path / "study")), "window": WINDOW}
    (tmp_path / "y.csv").write_text("id,arm\n2,drug\n1,placebo\n")
    data = load_data(
        config | {"y": str(tmp_path / "y.csv"), "target": "arm", "covariates": ["rt"], "events": "face"}
    )
    assert data.groups.tolist() == ["sub-01"] * 8 + ["sub-02"] * 8
    assert data.y.tolist() == ["placebo"] * 8 + ["drug"] * 8 and data.covariate_names == ["rt"]
    assert load_data(config | {"x": f"{tmp_path}/study/sub-01", "target": "event"}).groups is None


@pytest.mark.parametrize(
    ("names", "subjects"),
    [
        (["S001R01", "S001R02", "S002R01"], ["S001", "S001", "S002"]),
        (["P1/rest", "P1/task", "P2/rest"], ["P1", "P1", "P2"]),
        (["cases/01", "cases/02", "controls/01"], ["cases/01", "cases/02", "controls/01"]),
        (["day1/ann", "day1/bob", "day2/ann"], ["ann", "bob", "ann"]),
    ],
)
def test_subjects_are_guessed_aloud_from_other_names(tmp_path, names, subjects):
    for name in names:
        write_epochs(tmp_path / f"{name}-epo.fif")
    with pytest.warns(UserWarning, match="were guessed"):
        assert read_recordings(tmp_path)[1]["subject"][::4].tolist() == subjects


def test_channels_are_matched_by_name_and_times_must_agree(tmp_path):
    write_epochs(tmp_path / "sub-1_epo.fif")
    write_epochs(tmp_path / "sub-2_epo.fif", ["C4", "PZ", "CZ", "FZ"])
    with pytest.warns(UserWarning, match=r"Not every file has the channel\(s\) 'C3'"):
        X, _ = read_recordings(tmp_path)
    assert X.labels[1].tolist() == ["Fz", "Cz", "Pz", "C4"] and (X.values == X.values[0]).all()
    with pytest.warns(UserWarning, match="has no channel"):
        gaps = np.isnan(read_recordings(tmp_path, channels=["Cz", "C3"])[0].values[:, :, 0])
    assert gaps.tolist() == [[False, False]] * 4 + [[False, True]] * 4
    write_epochs(tmp_path / "sub-3_epo.fif", rate=250)
    with pytest.raises(ValueError, match="resample the files"):
        read_recordings(tmp_path)


def test_fieldtrips_trials_have_their_channels_times_and_codes(tmp_path, rng):
    values = rng.normal(size=(3, 3, 6))
    trial, time = np.empty((2, 1, 3), object)
    for at, first in enumerate([0, 1, 0]):
        trial[0, at], time[0, at] = values[at, :, first:], (np.arange(first, 6.0)[None] - 2) / 250
    label = np.array(["C3", "C4", "EOG"], object)[:, None]
    struct = {"trial": trial, "time": time, "label": label, "trialinfo": [[11, 0.4], [12, 0.7], [12, 0.6]]}
    for name in ("sub-1", "sub-2"):
        scipy.io.savemat(tmp_path / f"{name}.mat", {"clean": struct | {"sampleinfo": np.ones((3, 2))}})
    with pytest.warns(UserWarning, match="cover different times"):
        array = read_array(tmp_path / "sub-1.mat")
    assert_allclose(array.values, values[:, :2, 1:])
    assert array.labels[1].tolist() == ["C3", "C4"] and array.labels[2][0] == "-0.004"
    assert read_table(tmp_path / "sub-1.mat")["trialinfo_2"].tolist() == [0.4, 0.7, 0.6]
    assert load_data({"name": "file", "x": str(tmp_path / "sub-1.mat"), "target": "event"}).y.tolist() == [
        11,
        12,
        12,
    ]
    assert read_recordings(tmp_path, events=["12"])[0].values.shape == (4, 2, 5)


def test_the_runner_gives_each_subject_a_model_and_tests_the_population(tmp_path):
    root = write_bids(tmp_path / "study", subjects=6, runs=3)
    words = [
        "model=ridge",
        "model.priors=independent",
        "data=recordings",
        f"data.x={root}",
        "data.window=[0,0.05]",
    ]
    test = ["task.entry_test=99", "task.population=true", "task.statistic=tfce"]
    result = run(tmp_path / "out", *words, "task.design=within", *test)
    assert result.metrics["within"]["pvalue"] == 1 / 64 and result.table("subjects")["runs"].eq(3).all()
    assert result.table("predictions")["sample"].str.fullmatch(r"sub-0\d_task-a_run-\d_epoch-\d").all()
    assert "Pz" in result.table("clusters")["span_channel"][0] and "On the scalp" in result.page

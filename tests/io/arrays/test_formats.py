import json
import sys
import warnings

import h5py
import mne
import nibabel
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
import scipy.io
import xarray as xr

import tensorreg
from experiments.data import load_data
from tensorreg import plot
from tensorreg.io import read_array, read_images, read_long_table, read_table

CHANNELS = ["Fz", "Cz", "Pz", "Oz", "C3", "C4", "T7", "T8"]


@pytest.mark.parametrize("name", ["a.nc", "classic.nc", "a.h5", "a.zarr"])
def test_packed_values_and_fill_values_are_decoded(tmp_path, rng, name):
    values = np.where(rng.random((3, 2, 4)) < 0.2, np.nan, rng.normal(5, 1, (3, 2, 4)).round(3))
    data = xr.DataArray(values, {"id": list("abc"), "nm": [0.5, 1.5]}, ["id", "nm", "t"]).to_dataset(name="x")
    packing = {"x": {"dtype": "int16", "scale_factor": 0.001, "add_offset": 5.0, "_FillValue": -32767}}
    if name == "a.zarr":
        data.to_zarr(tmp_path / name, encoding=packing)
    else:
        data.to_netcdf(tmp_path / name, engine="scipy" if "classic" in name else "h5netcdf", encoding=packing)
    with tensorreg.memory_budget(1):
        array = read_array(tmp_path / name)
    np.testing.assert_allclose(array.values, values)
    assert array.names == ["id", "nm", "t"] and [*array.labels[0], *array.labels[1]] == [*"abc", "0.5", "1.5"]


def test_a_valid_range_and_the_fill_value_of_hdf5_make_gaps(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (1, 3), "i2", fillvalue=7).attrs["valid_range"] = [0, 100]
        file["x"][0, :2] = 4, 255
    np.testing.assert_array_equal(read_array(tmp_path / "a.h5").values, [[4, np.nan, np.nan]])


def test_a_zarr_store_with_a_pickle_codec_is_refused(tmp_path):
    xr.Dataset({"x": (("a", "b"), np.ones((2, 2)))}).to_zarr(
        tmp_path / "a.zarr", zarr_format=2, consolidated=False
    )
    path = tmp_path / "a.zarr/x/.zarray"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"compressor": {"id": "pickle"}}))
    with pytest.raises(ValueError, match="pickled objects"):
        read_array(tmp_path / "a.zarr")


@pytest.mark.parametrize("suffix", [".sav", ".dta", ".parquet"])
def test_statistical_tables_keep_their_labels_and_missing_values(tmp_path, suffix):
    frame = pd.DataFrame({"id": ["007", "012", "013"], "pain": [1.0, 4.0, np.nan], "arm": [1.0, 2.0, 1.0]})
    path, labels = tmp_path / f"a{suffix}", {"pain": {1: "mild"}, "arm": {1: "drug", 2: "placebo"}}
    expected = frame.assign(arm=["drug", "placebo", "drug"])
    if suffix == ".sav":
        pyreadstat.write_sav(
            frame.fillna(-9), path, variable_value_labels=labels, missing_ranges={"pain": [-9]}
        )
    elif suffix == ".dta":
        frame.to_stata(path, write_index=False, value_labels=labels)
    else:
        expected.to_parquet(path)
    pd.testing.assert_frame_equal(read_table(path).astype({"arm": str}), expected, check_dtype=False)


def test_a_wide_parquet_table_is_an_array(tmp_path):
    pd.DataFrame({"a": [1.5, 2], "b": [3, 4]}, ["x", "y"]).to_parquet(tmp_path / "a.parquet")
    array = read_array(tmp_path / "a.parquet")
    assert array.values.tolist() == [[1.5, 3], [2, 4]] and array.labels[0].tolist() == ["x", "y"]


def test_a_missing_extra_gives_the_command(tmp_path, monkeypatch):
    (tmp_path / "a.edf").write_text("0")
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(ImportError, match=r'pip install ".\[eeg\]"'):
        read_array(tmp_path / "a.edf")


def test_merged_cells_hold_their_value_throughout(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Trial"],
        ["id", "week", "IL2"],
        ["a", 0, 1.5],
        [None, 4, 2.5],
        ["b", 0, 3.5],
        [None, 4, 4.5],
    ):
        book.active.append(row)
    for cells in ("A1:C1", "A3:A4", "A5:A6"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "a.xlsx")
    assert read_long_table(tmp_path / "a.xlsx", "id", ["week"], "IL2").values.tolist() == [
        [1.5, 2.5],
        [3.5, 4.5],
    ]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("id,a,b\n#q2:types,numeric,numeric", ["a", "b"]),
        ("id,a,b\n,kg,years", ["a", "b"]),
        ("id,a,b\n,-,-", ["a", "b"]),
        ("id,a,b\n<chr>,<dbl>,<dbl>", ["a", "b"]),
        (",left,left\n,mean,sd\nid,,", ["left_mean", "left_sd"]),
        (",left,right\nid,mean,mean", ["left_mean", "right_mean"]),
    ],
)
def test_rows_under_a_header_are_not_data(tmp_path, header, names):
    (tmp_path / "a.csv").write_text(f"{header}\nx,1.5,7\ny,0.5,2\nz,2.5,4\n")
    table, array = read_table(tmp_path / "a.csv"), read_array(tmp_path / "a.csv")
    assert table.columns.tolist() == ["id", *names] and table["id"].tolist() == array.labels[0].tolist() == [
        *"xyz"
    ]
    assert table[names].to_numpy().tolist() == array.values.tolist() == [[1.5, 7], [0.5, 2], [2.5, 4]]


@pytest.mark.parametrize("ids", [None, list("xyz")])
def test_a_saved_index_is_no_feature(tmp_path, ids):
    frame = pd.DataFrame({"a": [0.5, 0.1, 0.7], "b": [1.5, 2.5, 0.5]}, ids)
    frame.to_csv(tmp_path / "a.csv")
    for _ in range(2):
        pd.read_csv(tmp_path / "a.csv").to_csv(tmp_path / "a.csv")
    array = read_array(tmp_path / "a.csv")
    assert array.values.tolist() == frame.to_numpy().tolist() and array.labels[0].tolist() == (
        ids or [*"012"]
    )


def test_ordinary_whole_numbers_are_not_called_codes(tmp_path, rng):
    np.save(tmp_path / "a.npy", np.c_[rng.normal(0, 6, (40, 200)).round(), rng.geometric(0.02, (40, 200))])
    with warnings.catch_warnings(action="error"):
        read_array(tmp_path / "a.npy")


def test_fsl_matrices_and_labels_on_one_line(tmp_path):
    (tmp_path / "design.mat").write_text(
        "/NumWaves\t2\n/NumPoints\t3\n/PPheights\t1 1\n\n/Matrix\n1 0.5\n2 -1.25\n3 0.75\n"
    )
    (tmp_path / "names.csv").write_text("left front,right\n")
    keys = {"x": str(tmp_path / "design.mat"), "labels": [str(tmp_path / "names.csv")]}
    data = load_data({"name": "file", **keys}, supervised=False)
    assert data.X.tolist() == [[1, 0.5], [2, -1.25], [3, 0.75]] and [*data.mode_labels[0]] == [
        "left front",
        "right",
    ]


def test_a_list_for_each_sample_is_stacked_by_its_wavelengths(tmp_path):
    x, ex = np.arange(6.0).reshape(3, 2), np.array([250.0, 260.0])
    first = {"sample": "a", "x": x, "em": np.array([300.0, 310, 320]), "ex": ex}
    rdata.write_rds(tmp_path / "a.rds", [first, first | {"sample": "b", "x": x[:, ::-1], "ex": ex[::-1]}])
    array = read_array(tmp_path / "a.rds", "x")
    assert array.values.tolist() == [x.tolist()] * 2 and array.names[1:] == ["emission", "excitation"]


def test_freesurfer_volumes_with_an_id_pattern_and_a_code(tmp_path):
    volume = np.float32(np.arange(24).reshape(2, 3, 4))
    for name in ("s1_brain.mgz", "s2_brain.mgh"):
        nibabel.save(nibabel.MGHImage(volume, np.eye(4)), tmp_path / name)
    array = read_images(tmp_path, id_pattern=r"(s\d)_", missing_values=5)
    np.testing.assert_array_equal(array.values[1], np.where(volume == 5, np.nan, volume))
    assert array.labels[0].tolist() == ["s1", "s2"] and array.space.is_nifti


def test_one_sample_whose_axis_matlab_dropped(tmp_path, rng):
    X = rng.normal(size=(4, 3, 5))
    scipy.io.savemat(tmp_path / "all.mat", {"X": X}), scipy.io.savemat(tmp_path / "one.mat", {"X": X[..., 0]})
    keys = {"name": "file", "sample_axis": -1}
    fit = load_data({**keys, "x": str(tmp_path / "all.mat")}, supervised=False)
    with pytest.warns(UserWarning, match="taken as one sample"):
        new = load_data({**keys, "x": str(tmp_path / "one.mat")}, coding=fit.coding)
    np.testing.assert_array_equal(new.X, fit.X[:1])


def test_new_connectomes_must_have_the_form_of_the_fits(rng, tmp_path):
    X = rng.normal(size=(20, 4, 4))
    X = (X + X.swapaxes(1, 2)) * (1 - np.eye(4))
    tensorreg.save(tensorreg.TensorRidge().fit(X, X[:, 0, 1]), tmp_path / "model")
    model = tensorreg.load(tmp_path / "model")
    for new, cause in ((np.tril(X), "one triangle"), (X + np.eye(4), "0 on the diagonal")):
        with pytest.warns(UserWarning, match=cause):
            model.predict(new)
    with warnings.catch_warnings(action="error"):
        model.predict(X)


@pytest.fixture
def recording(rng):
    values, onsets = 1e-6 * rng.normal(size=(8, 4200)), np.arange(1, 41)
    for onset in onsets[::2]:
        values[2, 100 * onset : 100 * onset + 10] += 4e-6
    raw = mne.io.RawArray(values, mne.create_info(CHANNELS, 100, "eeg"), verbose="error")
    raw.set_montage("standard_1020").set_annotations(mne.Annotations(onsets, 0, ["face", "house"] * 20))
    return raw, mne.Epochs(raw, tmin=0, tmax=0.15, baseline=None, preload=True, verbose="error")


@pytest.mark.parametrize("name", ["a-epo.fif", "a-epo.set", "a_raw.fif", "a.edf", "a.vhdr", "a.set"])
def test_eeg_files_give_epochs_with_their_channels_times_and_events(tmp_path, recording, name):
    source, path = recording["epo" in name], tmp_path / name
    source.save(path, verbose="error") if name.endswith(".fif") else source.export(path, verbose="error")
    keys = {} if "epo" in name else {"window": [0, 0.15]}
    data = load_data({"name": "file", "x": str(path), "target": "event", **keys})
    np.testing.assert_allclose(data.X, recording[1].get_data(), atol=1e-9)
    assert data.mode_labels[0].tolist() == CHANNELS and data.mode_labels[1][-1] == "0.15"
    assert data.y[0].endswith("face") and data.y[1].endswith("house")


@pytest.mark.parametrize(
    "model",
    [tensorreg.TensorRidgeClassifier(), tensorreg.TensorEnsembleClassifier(views=["linear", "covariance"])],
)
def test_the_channels_of_epochs_are_matched_by_name(recording, model):
    epochs, y = recording[1], np.arange(40) % 2
    turned = epochs.copy().reorder_channels(CHANNELS[::-1])
    np.testing.assert_allclose(model.fit(epochs, y).predict_proba(turned), model.predict_proba(epochs))


def test_a_channel_mode_is_drawn_as_a_scalp_map(recording, tmp_path):
    found = tensorreg.evaluate(tensorreg.TensorRidgeClassifier(), recording[1], np.arange(40) % 2, cv=2)
    tensorreg.save(found.model, tmp_path / "model")
    for model in (tensorreg.load(tmp_path / "model"), tensorreg.SparseCP().fit(recording[1])):
        [ax] = [ax for ax in plot.mode_weights(model, components=1).axes if ax.images]
        x, y = ax.texts[0].xy
        assert ax.texts[0].get_text() == "Pz" and abs(x) < 0.1 and -0.7 < y < -0.3
    found.report(tmp_path / "report.html")

"""Tables as clinics, trials and statistics programs write them give the clean file's result."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import tensorreg
from experiments.data import load_data
from tensorreg.io import read_array, read_table
from tests.runner.command import arrays, run

VALUES = np.array(
    [[7.3, 1.72, 4.85, 6.39], [4.45, 3.84, 8.0, 6.88], [4.17, 4.42, 3.6, 1.55], [8.75, 6.17, 5.3, 1.4]]
)
BODY = "".join(f"m{at},{','.join(map(str, row))}\n" for at, row in enumerate(VALUES))
JOINED = ["glucose_15", "glucose_30", "insulin_15", "insulin_30"]


@pytest.fixture
def load(tmp_path):
    (tmp_path / "X.csv").write_text(f"id,a,b,c,d\n{BODY}")
    return lambda y, x="X.csv", **keys: load_data(
        {"name": "file", "x": str(tmp_path / x), "y": str(tmp_path / y), **keys}
    )


def test_ids_that_r_has_respelled_are_not_paired_by_order(tmp_path, load):
    (tmp_path / "r.tsv").write_text("a\tb\n" + "".join(f"X{at}\t0.{at}\t1.5\n" for at in range(1, 5)))
    (tmp_path / "y.csv").write_text("subject,score\n3,30.5\n1,10.5\n4,40.5\n2,20.5\n")
    with pytest.warns(UserWarning, match="matched one to one"):
        assert load("y.csv", "r.tsv").y.tolist() == [10.5, 20.5, 30.5, 40.5]
    (tmp_path / "y.csv").write_text("subject,score\nann,30.5\nbob,10.5\ncy,40.5\ndi,20.5\n")
    with pytest.warns(UserWarning, match="taken in order"):
        load("y.csv", "r.tsv", target="score")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize(
    ("head", "names"),
    [
        (",glucose,,insulin,\nmouse,15,30,15,30", JOINED),
        ("Trial 4,,,,\ntube,glucose,,insulin,\n,15,30,15,30", JOINED),
        ("assay,glucose,glucose,insulin,insulin\nminute,15,30,15,30", JOINED),
        ("assay,glucose,glucose,insulin,insulin\nminute,15,30,15,30\nmouse,,,,", JOINED),
        (",a,a,a,a\n,x,x,y,y\n,1,2,1,2\nid,,,,", ["a_x_1", "a_x_2", "a_y_1", "a_y_2"]),
        (
            "#Name,First,Second,Third,Fourth\n#STRING,NUMBER,NUMBER,NUMBER,NUMBER\n#1,1,5,1,1\nKEY,a,b,c,d",
            list("abcd"),
        ),
        ("#made by hand\n#SampleID,a,b,c,d", list("abcd")),
        ("#version 2.4\ncode,a,b,c,d", list("abcd")),
    ],
)
def test_rows_of_a_header_or_of_comments_are_no_samples(tmp_path, head, names, suffix):
    path = tmp_path / f"a{suffix}"
    text = f"{head}\n{BODY}"
    if suffix == ".csv":
        path.write_text(text)
    else:
        book = openpyxl.Workbook()
        for line in text.splitlines():
            book.active.append([float(cell) if cell[:1].isdigit() else cell for cell in line.split(",")])
        book.save(path)
    array, table = read_array(path), read_table(path)
    assert array.labels[1].tolist() == table.columns.tolist()[1:] == names
    assert array.labels[0].tolist() == table.iloc[:, 0].tolist() == ["m0", "m1", "m2", "m3"]
    assert_array_equal(array.values, VALUES)


def test_replicates_under_one_name_keep_their_first_row(tmp_path):
    (tmp_path / "a.csv").write_text("gene,ctrl,ctrl,drug,drug\ng1,1,2,1,2\ng2,0,3,0,3\ng3,4,1,2,2\n")
    assert read_array(tmp_path / "a.csv").labels[0].tolist() == ["g1", "g2", "g3"]


@pytest.mark.parametrize("suffix", [".sav", ".dta"])
def test_value_labels_keep_the_order_of_their_codes(tmp_path, load, suffix):
    frame = pd.DataFrame({"id": ["m0", "m1", "m2", "m3"], "pain": [2, 0, 1, 2], "weeks": [5, 6, 7, 8]})
    frame = frame.assign(relapse=[1, 0, 0, 1], status=[1, 2, 2, 1])
    labels = {
        "pain": {0: "None", 1: "mild", 2: "bad"},
        "relapse": {0: "well", 1: "ill"},
        "status": {1: "dead", 2: "censored"},
    }
    name = f"y{suffix}"
    if suffix == ".sav":
        pyreadstat.write_sav(frame, tmp_path / name, variable_value_labels=labels)
    else:
        frame.to_stata(tmp_path / name, write_index=False, value_labels=labels)
    assert read_table(tmp_path / name)["pain"].cat.codes.tolist() == [2, 0, 1, 2]
    assert load(name, target="pain").grades == ["None", "mild", "bad"]
    for event in ("relapse", "status"):
        assert load(name, target="weeks", event=event).event.tolist() == [1, 0, 0, 1]


def test_a_parquet_column_of_lists_stops_nothing(tmp_path, load):
    frame = pd.DataFrame(
        {"id": ["m3", "m2", "m1", "m0"], "y": [3.5, 2.5, 1.5, 0.5], "drugs": [["a"], [], ["b", "c"], None]}
    )
    frame.assign(notes=[{"seen": 1}] * 4).to_parquet(tmp_path / "y.parquet")
    with pytest.warns(UserWarning, match=r"lists in the column.*'drugs', 'notes'"):
        assert load("y.parquet", target="y").y.tolist() == [0.5, 1.5, 2.5, 3.5]


def test_cdiscs_flag_marks_the_censored_and_they_need_a_time(tmp_path, load):
    (tmp_path / "y.csv").write_text("USUBJID,AVAL,CNSR,seen\nm0,30,0,30\nm1,31,1,\nm2,12,2,\nm3,9,0,9\n")
    with pytest.warns(UserWarning, match="'CNSR' marks the censored"):
        assert load("y.csv", target="AVAL", event="CNSR").event.tolist() == [1, 0, 0, 1]
    for drops in (False, True):
        with pytest.raises(ValueError, match=r"2 of the 2 censored samples\. Give each the time"):
            load("y.csv", target="seen", event="CNSR", drop_incomplete=drops)


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "expected"),
    [
        ("i2", [5, -32767, -32768], {"scale_factor": 0.5}, [2.5, np.nan, np.nan]),
        ("i4", [5, -2147483647, 0], {}, [5, np.nan, 0]),
        ("f4", [5, 9.969209968386869e36, 0], {"missing_value": "NA"}, [5, np.nan, 0]),
        ("i1", [5, -127, 0], {}, [5, -127, 0]),
        ("i1", [5, -56, -1], {"valid_range": np.array([0, 254], "i2")}, [5, 200, np.nan]),
        (
            "i2",
            [5, -3, -1],
            {"_Unsigned": "True", "valid_range": np.array([0, -2], "i2")},
            [5, 65533, np.nan],
        ),
        ("f4", [0.1, 0.2, 0], {"valid_max": np.array([0.1])}, [np.float32(0.1), np.nan, 0]),
    ],
)
def test_netcdfs_conventions_are_followed(tmp_path, dtype, stored, attributes, expected):
    from scipy.io import netcdf_file

    with netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("row", 1)
        file.createDimension("column", 3)
        variable = file.createVariable("x", np.dtype(dtype), ("row", "column"))
        variable[:] = np.array([stored], dtype)
        for key, value in attributes.items():
            setattr(variable, key, value)
    assert_array_equal(read_array(tmp_path / "a.nc").values, [expected])


def test_netcdfs_stations_are_named_and_its_bounds_are_no_data(tmp_path):
    time = ("time", [0, 1], {"units": "months since 2000-01-01", "bounds": "ends"})
    variables = {"rain": (("station", "time"), np.ones((2, 2))), "ends": (("time", "side"), [[0, 1], [1, 2]])}
    xr.Dataset(variables, {"name": ("station", ["Oslo", "Bern"]), "time": time}).to_netcdf(
        tmp_path / "a.nc", engine="h5netcdf"
    )
    with pytest.warns(UserWarning, match="no ordinary dates"):
        assert [labels.tolist() for labels in read_array(tmp_path / "a.nc").labels] == [
            ["Oslo", "Bern"],
            ["0", "1"],
        ]


def test_the_higher_code_is_the_positive_class(tmp_path, rng):
    cases = np.arange(40) % 2
    X = rng.normal(size=(40, 3)) + 3 * cases[:, None]
    labels = {"group": {0: "control", 1: "case"}}
    pyreadstat.write_sav(pd.DataFrame({"group": cases}), tmp_path / "y.sav", variable_value_labels=labels)
    words = ["model=ridge", "task.folds=0", "task.entry_test=19", f"data.y={tmp_path}/y.sav"]
    result = run(tmp_path / "out", *arrays(tmp_path, X), *words)
    assert (
        re.search(r"Positive class</th>\s*<td>case<", result.page) and "goes with class case" in result.page
    )
    assert (np.load(result.folder / "entry_statistics.npy") > 0).all()
    y = read_table(tmp_path / "y.sav")["group"]
    assert tensorreg.evaluate(tensorreg.TensorRidgeClassifier(), X, y, cv=0).to_dict()["positive"] == "case"

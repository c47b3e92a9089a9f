import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz

from tensorreg.io import read_array, read_images

INPUTS = Path(__file__).parents[1] / "inputs"
MATRIX = [[0, 1.5, -2], [1.5, 0, 1250], [-2, 1250, 0]]
BARE = "0,1.5,-2\n1.5,0,1250\n-2,1250,0\n"


def with_labels(header, rows="abc"):
    return header + "\n" + "".join(f"{name},{line}\n" for name, line in zip(rows, BARE.split()))


@pytest.mark.parametrize(
    ("content", "rows", "columns"),
    [
        (BARE, None, None),
        (BARE.replace(",", "  "), None, None),
        (BARE.replace(",", "\t").replace(".", ","), None, None),
        (BARE.replace(",", " ").replace(".", ","), None, None),
        (BARE.replace(",", ";").replace(".", ","), None, None),
        ("# command_history: x, y\n" + BARE.replace("\n", ",\n\n"), None, None),
        ("Connectome\n" + BARE, None, None),
        ("x,y,z\n" + BARE, None, "xyz"),
        ("0,1,2\n" + BARE, None, "012"),
        (with_labels("My title\n,x,y,z"), "abc", "xyz"),
        (with_labels("x,y,z"), "abc", "xyz"),
        (with_labels(""), "abc", None),
        (with_labels(",0,1,2", "012"), "012", "012"),
        (with_labels(",2,4,6", "135"), "135", "246"),
        (with_labels("subject_id,x,y,z", "739"), "739", "xyz"),
    ],
    ids=range(15),
)
def test_a_matrix_as_text(content, rows, columns, tmp_path):
    (tmp_path / "m.txt").write_text(content)
    array = read_array(tmp_path / "m.txt")
    assert array.values.tolist() == MATRIX
    assert [None if own is None else "".join(own) for own in array.labels] == [rows, columns]


def test_an_empty_diagonal_is_missing_values_not_labels(tmp_path):
    (tmp_path / "m.csv").write_text(",1,2,3\n1,,4,5\n2,4,,6\n3,5,6,\n")
    np.testing.assert_array_equal(np.isnan(read_array(tmp_path / "m.csv")), np.eye(4))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BARE.replace("1250", "x", 1), "Row 2, column 3 .* 'x'"),
        (BARE + "1,2\n", r"Row 4 .* 2 cell\(s\)"),
        (with_labels(",x,y,z") + "Total,1,2,3\n", "Row 5 .* 'Total'"),
        ("a,b\nc,d\n", "no numbers"),
        ("#REF!,175,568,260\n175,0,278,270\n568,278,0,164\n260,270,164,0\n", "labels or data"),
        ("1;7,5,2,9\n3,1,4,1,5\n9,2,6,5,3\n", r"Row 1 .* 4 cell\(s\)"),
        ("nm,ex250,ex260\n-,-,-\n310,5,1\n315,2,7\n", "Row 2 .* units"),
        ("I,nm,I,nm\n5,310,1,310\n2,315,7,315\n9,320,3,320\n", "several columns 'nm'"),
    ],
    ids=range(8),
)
def test_a_bad_matrix_is_named_by_its_row(content, message, tmp_path):
    (tmp_path / "m.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_array(tmp_path / "m.csv")


EEM = pd.read_csv(INPUTS / "eem.expected.csv", index_col=0)


@pytest.mark.parametrize("name", sorted(path.name for path in INPUTS.glob("eem.*")))
@pytest.mark.parametrize("saved_by", ["the instrument", "a spreadsheet", "a German spreadsheet"])
def test_a_fluorimeters_export_gives_its_matrix_and_wavelengths(name, saved_by, tmp_path):
    path = INPUTS / name
    if saved_by != "the instrument":
        rows = [line.split("," if name.endswith("csv") else "\t") for line in path.read_text().splitlines()]
        width = max(map(len, rows))
        text = "".join(";".join(row + [""] * (width - len(row))) + "\n" for row in rows)
        path = tmp_path / "saved.csv"
        path.write_text(text.replace(".", ",") if "German" in saved_by else text.replace(";", ","))
    array = read_array(path)
    np.testing.assert_array_equal(array.values, EEM)
    np.testing.assert_equal(array.labels, [EEM.index.astype(str).tolist(), EEM.columns.tolist()])


def test_wavelengths_as_numpy_writes_them_or_in_the_last_column(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.loadtxt(INPUTS / "eem.zero_corner.csv", delimiter=","))
    EEM.add_prefix("ex").assign(emission=EEM.index).to_csv(tmp_path / "b.csv", index=False)
    for name in ("a.txt", "b.csv"):
        array = read_array(tmp_path / name)
        np.testing.assert_array_equal(array.values, EEM)
        np.testing.assert_equal(array.labels, [EEM.index.astype(str).tolist(), EEM.columns.tolist()])


def test_paired_scans_of_other_ranges_are_matched_by_wavelength(tmp_path):
    (tmp_path / "m.csv").write_text(
        "Ex 250,,Ex 260,\nnm,I,nm,I\n310,1,315,5\n315,2,320,6\n320,3,325,7\n325,4,,\n"
    )
    array = read_array(tmp_path / "m.csv")
    np.testing.assert_array_equal(array.values, [[1, np.nan], [2, 5], [3, 6], [4, 7]])
    np.testing.assert_equal(array.labels, [["310", "315", "320", "325"], ["250", "260"]])


def test_a_header_that_counts_is_no_row_of_a_connectome():
    expected = np.loadtxt(INPUTS / "connectome.expected.csv", delimiter=",")
    np.testing.assert_array_equal(read_array(INPUTS / "connectome.header_from_0.csv"), expected)
    infinite = read_array(INPUTS / "connectome.infinite_diagonal.txt")
    np.testing.assert_array_equal(infinite, expected + np.diag([np.inf] * 5))


def test_a_symmetric_matrix_that_names_only_its_columns_is_ordered_on_both_sides(tmp_path, rng):
    matrix = pd.DataFrame(np.corrcoef(rng.normal(size=(4, 9))), list("abcd"), list("abcd"))
    matrix.to_csv(tmp_path / "1.csv", index=False)
    matrix.loc[list("cadb"), list("cadb")].to_csv(tmp_path / "2.csv", index=False)
    np.testing.assert_array_equal(read_images(tmp_path), [matrix, matrix])


RAMP = np.arange(1.0, 10)
NOISE = np.random.default_rng(0).random((9, 9))


@pytest.mark.parametrize(
    "values",
    [
        np.arange(48).reshape(6, 8),
        np.outer(RAMP, RAMP),
        toeplitz(range(7)),
        toeplitz(0.9**RAMP),
        np.abs(np.subtract.outer(RAMP**1.5, RAMP**1.5)),
        NOISE.cumsum(1),
        NOISE[np.argsort(NOISE[:, 0])],
        np.where(np.eye(9), np.nan, NOISE + NOISE.T),
        np.array([[0, 1, 2], [2, 0, 0], [1, 1, 2], [0, 2, 1]]),
    ],
    ids=["ramp", "product", "hops", "decay", "distances", "growth", "sorted", "no diagonal", "genotypes"],
)
def test_orderly_data_is_not_taken_for_labels(values, tmp_path):
    np.savetxt(tmp_path / "m.txt", values, fmt="%.17g")
    np.testing.assert_array_equal(read_array(tmp_path / "m.txt"), values)


@pytest.mark.parametrize(
    ("content", "key", "as_labels"),
    [
        ("0,1,2,3\n5,1,0,2\n1,1,7,0\n", "header", (2, 4)),
        ("17,4,1002,53,8\n.5,.1,.3,.2,.9\n.1,.7,.2,.6,.4\n", "header", (2, 5)),
        ("dose,a,b\n10,.3,.1\n20,.1,.5\n30,.4,.2\n40,.2,.9\n50,.6,.3\n", "row_labels", (5, 2)),
    ],
)
def test_doubtful_labels_stop_and_name_the_key_that_settles_them(content, key, as_labels, tmp_path):
    (path := tmp_path / "m.csv").write_text(content)
    with pytest.raises(ValueError, match=rf"labels or data.*data\.{key}=true"):
        read_array(path)
    assert read_array(path, **{key: True}).values.shape == as_labels
    assert read_array(path, **{key: False}).values.shape == tuple(
        np.add(as_labels, [key == "header", key != "header"])
    )


@pytest.mark.parametrize("content", ["007,1.5,2\n012,3,4\n", "a,Subject ID,b\n1.5,007,2\n3,012,4\n"])
def test_ids_are_no_column_of_data(content, tmp_path):
    (tmp_path / "m.csv").write_text(content)
    array = read_array(tmp_path / "m.csv")
    assert (array.values.tolist(), array.labels[0].tolist()) == ([[1.5, 2], [3, 4]], ["007", "012"])


AXES = {
    "none": lambda size: None,
    "words": lambda size: [f"région {i}" for i in range(size)],
    "counts": lambda size: [str(i) for i in range(size)],
    "wavelengths": lambda size: [str(250 + 5 * i) for i in range(size)],
}


@settings(max_examples=200)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(6, 9), st.integers(6, 9)),
    form=st.sampled_from(["{:.4f}", "{!r}", "{:.6e}", "{:.0f}"]),
    axes=st.tuples(st.sampled_from(list(AXES)), st.sampled_from(list(AXES))),
    corner=st.sampled_from(["", "0", "id", "S4"]),
    delimiter=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    gap=st.sampled_from([None, "NA", "nan", ""]),
    above=st.sampled_from(
        [[], [["# exported today"]], [["Study"], []], [["Slit:", "5"], ["Scans:", "2"], []]]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_matrix_in_any_dialect_reads_back_equal(
    seed, shape, form, axes, corner, delimiter, decimal, gap, above, encoding, end, tmp_path_factory
):
    rng = np.random.default_rng(seed)
    cells = np.array(
        [form.format(value) for value in (99 * rng.normal(size=np.prod(shape))).tolist()], object
    )
    expected = cells.astype(float).reshape(shape)
    cells = np.array([cell.replace(".", decimal) for cell in cells], object).reshape(shape)
    if gap is not None:
        where = rng.integers(1, shape[0], 3), rng.integers(1, shape[1], 3)
        cells[where], expected[where] = gap or ("NA" if delimiter == " " else ""), np.nan
    left, top = (AXES[kind](size) for kind, size in zip(axes, shape))
    rows = cells.tolist() if left is None else [[label, *row] for label, row in zip(left, cells)]
    if top is not None:
        corner = "id" if axes[1] == "words" and corner == "S4" else corner  # else it names a column of data
        rows.insert(0, [corner] * (left is not None and bool(corner or delimiter != " ")) + top)
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=end).writerows([*above, *rows])
    path = tmp_path_factory.getbasetemp() / "matrix.txt"
    path.write_bytes(text.getvalue().encode(encoding))
    array = read_array(path)
    np.testing.assert_array_equal(array.values, expected)
    np.testing.assert_equal(array.labels, [left, top])

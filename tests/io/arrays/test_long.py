import itertools
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorreg.io import read_long_table, read_table
from tensorreg.labels.labels import mode_positions
from tests.io.r_files import write_r

LABELS = [["007", "8", "10"], ["IL2", "IL10", "NA"], ["-1", "0.5", "3", "12"]]
X = np.arange(36).reshape(3, 3, 4) / 8 - 1


def long_frame():
    return pd.DataFrame(itertools.product(*LABELS), columns=["id", "gene", "month"]).assign(value=X.ravel())


def read(path, **options):
    return read_long_table(path, "id", ["gene", "month"], "value", **options)


def write(frame, folder, **options):
    frame.to_csv(folder / "long.csv", index=False, **options)
    return folder / "long.csv"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["csv", "decimal commas", "small chunks", "xlsx", "numbers for people"])
def test_rows_in_any_order_give_the_array_and_its_sorted_labels(form, tmp_path, monkeypatch):
    frame = long_frame().sample(frac=1, random_state=0).assign(note="unused")
    path = write(frame, tmp_path)
    if form == "decimal commas":
        write(frame.astype({"month": float}), tmp_path, sep=";", decimal=",")
    elif form == "small chunks":
        monkeypatch.setattr("tensorreg.io.tables.delimited._CHUNK_CELLS", 1)
        path.write_text(path.read_text().replace("\n", "\n" * 150) + "\n" * 2500)
    elif form == "xlsx":
        frame.to_excel(path := tmp_path / "long.xlsx", index=False)
    elif form == "numbers for people":
        write(frame.assign(value=[f"{value}".replace("-", "−") for value in frame.value]), tmp_path)
    array = read(path)
    np.testing.assert_array_equal(array.values, X)
    assert array.names == ["id", "gene", "month"]
    assert [labels.tolist() for labels in array.labels] == LABELS


def test_absent_rows_and_marked_values_are_nan(tmp_path):
    frame = long_frame().astype({"value": object})
    frame.loc[[1, 2, 3], "value"] = ["NA", "", " n/a "]
    expected = np.where(np.isin(np.arange(36), [1, 2, 3, 20]), np.nan, X.ravel())
    np.testing.assert_array_equal(read(write(frame.drop(20), tmp_path)).values.ravel(), expected)


def test_labels_are_one_only_if_they_differ_by_a_point_and_a_zero(tmp_path):
    rows = [("a", "g", "1.1", 1), ("a", "g", "1.10", 2), ("a", "g", "3", 3), ("b", "g", "3.0", 4)]
    array = read(write(pd.DataFrame(rows, columns=["id", "gene", "month", "value"]), tmp_path))
    assert array.labels[2].tolist() == ["1.1", "1.10", "3"]


def test_labels_in_two_cases_are_two_if_both_are_measured(tmp_path):
    frame = long_frame().replace({"IL10": "il2"})
    assert read(write(frame, tmp_path)).labels[1].tolist() == ["IL2", "il2", "NA"]


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("month", "-1", r"Rows 6 and 7 .* both for \(id=007, gene=IL10, month=-1\)"),
        ("gene", "", "Row 7 of column 'gene'.* is empty"),
        ("month", "#REF!", "Row 7 of column 'month'.*'#REF!', which is no label"),
        ("gene", "il10", "both 'IL10' and 'il10'"),
        ("value", "<0.1", "Row 7 of column 'value'.*'<0.1'"),
        ("value", "inf", "Row 7 .* infinity"),
    ],
)
def test_a_bad_cell_is_named_by_its_row(column, cell, message, tmp_path):
    frame = long_frame().astype(object)
    frame.loc[5, column] = cell
    with pytest.raises(ValueError, match=message):
        read(write(frame, tmp_path))


def test_modes_that_multiply_out_to_terabytes_are_refused_with_the_size(tmp_path):
    frame = pd.DataFrame(dict.fromkeys(["id", "gene", "month", "value"], np.arange(10_000)))
    with pytest.raises(ValueError, match=r"8 TB \(10000 × 10000 × 10000\)"):
        read(write(frame, tmp_path))


def test_a_table_with_a_new_label_in_every_row_is_refused_before_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr("tensorreg.io.tables.delimited._CHUNK_CELLS", 1)
    monkeypatch.setattr("tensorreg.io.tables.delimited._MANY_LABELS", 100)
    monkeypatch.setattr("tensorreg.io.files.machine_memory", lambda: 10**9)
    frame = pd.DataFrame(dict.fromkeys(["id", "gene", "month", "value"], np.arange(5000)))
    with pytest.raises(ValueError, match=r"first rows .* 8 GB \(1000 × 1000 × 1000\)"):
        read(write(frame, tmp_path))


def test_memory_per_row_is_a_few_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr("tensorreg.io.tables.delimited._CHUNK_CELLS", 2**14)
    index = np.indices((100, 100, 10)).reshape(3, -1)
    path = write(
        pd.DataFrame(dict(zip(["id", "gene", "month"], index))).assign(value=index.sum(0) / 7), tmp_path
    )
    tracemalloc.start()
    array = read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(array.values.ravel(), index.sum(0) / 7, rtol=1e-14)
    assert peak < 80 * 100_000


def test_tables_are_read_without_torch_or_scikit_learn():
    code = "import sys, experiments.data; assert not {'torch', 'sklearn'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


WIDE = pd.DataFrame(X.transpose(0, 2, 1).reshape(12, 3), columns=["otu_b", "otu_a", "otu_c"])
WIDE = (
    pd.DataFrame(itertools.product(LABELS[0], LABELS[2]), columns=["id", "month"]).join(WIDE).assign(note="x")
)


@pytest.mark.parametrize(
    "value", [["otu_b", "OTU_A", "otu_c"], "otu_*", "otu_b:otu_c", ["otu_b..otu_a", "*_c"]]
)
def test_columns_of_values_make_one_more_mode(value, tmp_path):
    for source in (WIDE[::-1], write(WIDE[::-1], tmp_path)):
        array = read_long_table(source, "id", "month", value)
        np.testing.assert_array_equal(array.values, X.transpose(0, 2, 1))
        assert (array.names[2], array.labels[2].tolist()) == ("variable", ["otu_b", "otu_a", "otu_c"])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("taxon_*", "no column 'taxon_"),
        (["otu_a", "otu_*"], "'otu_a' more than once"),
        (["month"], "used twice"),
    ],
)
def test_a_bad_choice_of_columns_is_named(value, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_long_table(write(WIDE, tmp_path), "id", "month", value)


def test_a_mode_is_sorted_unless_an_order_is_given_or_its_categories_are_ordered(tmp_path):
    visits = ["screening", "baseline", "follow-up"]
    frame = pd.DataFrame({"id": "a", "visit": visits, "value": [1.0, 2, 3]}, pd.RangeIndex(1, 4))
    ordered = frame.assign(visit=pd.Categorical(visits, [*visits, "unused"], ordered=True))
    write_r(tmp_path / "ordered.rds", ordered)
    path = write(frame, tmp_path)

    def values(source, **options):
        return read_long_table(source, "id", "visit", "value", **options).values.ravel().tolist()

    assert values(path) == values(frame.assign(visit=pd.Categorical(visits, visits))) == [2, 3, 1]
    assert values(path, order={"Visit": visits}) == values(ordered) == [1, 2, 3]
    assert values(tmp_path / "ordered.rds") == values(read_table(tmp_path / "ordered.rds")) == [1, 2, 3]
    with pytest.raises(ValueError, match=r"leaves out its label.* 'follow-up'"):
        values(path, order={"visit": visits[:2]})
    with pytest.raises(ValueError, match="order names 'time'"):
        values(path, order={"time": visits})


@pytest.mark.parametrize(
    "times",
    [
        ["0", "1,0", "31", "61,0"],
        ["31.12.2023", "1.1.2024", "31.1.2024", "1.3.2024"],
        ["12/31/2023", "01/01/2024", "01/31/2024", "03/01/2024"],
        ["31 Dec 2023", "01JAN2024", "31-Jan-2024", "1 March 2024"],
        pd.to_datetime(["2023-12-31", "2024-01-01", "2024-01-31", "2024-03-01"]),
        pd.to_timedelta([0, 1, 31, 61], "D"),
    ],
)
def test_numbers_and_dates_keep_their_spacing(times):
    array = read_long_table(
        pd.DataFrame({"id": "a", "time": times, "value": range(4)})[::-1], "id", "time", "value"
    )
    assert array.values.tolist() == [[0, 1, 2, 3]]
    assert mode_positions(array.labels[1]).tolist() == [0, 1, 31, 61]


def test_dates_that_may_begin_with_the_day_or_the_month_are_not_guessed():
    frame = pd.DataFrame({"id": "a", "time": ["01/02/2024", "02/01/2024"], "value": 1})
    with pytest.warns(UserWarning, match="day or the month"):
        assert read_long_table(frame, "id", "time", "value").labels[1].tolist() == frame.time.tolist()


def test_a_row_of_totals_is_no_sample(tmp_path):
    frame = pd.concat([WIDE, WIDE[-1:].assign(id="Total")])
    with pytest.raises(ValueError, match=r"Row 14 .* 'Total'"):
        read_long_table(write(frame, tmp_path), "id", "month", "otu_*")


def test_an_entry_may_be_infinite_in_every_sample(tmp_path):
    frame = long_frame()
    frame.loc[::12, "value"] = np.inf
    np.testing.assert_array_equal(read(write(frame, tmp_path)).values.ravel(), frame.value)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    is_wide=st.booleans(),
    delimiter=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    gap=st.sampled_from(["NA", "n/a", "NaN", "."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    end=st.sampled_from(["\n", "\r\n"]),
    name=st.sampled_from(["long.csv", "long.txt.gz"]),
)
def test_a_table_in_any_dialect_reads_back_equal(
    seed, is_wide, delimiter, decimal, gap, encoding, end, name, tmp_path_factory
):
    rng = np.random.default_rng(seed)
    expected = np.where(
        rng.random(X.shape) < 0.1, np.nan, rng.normal(size=X.shape) * 10.0 ** rng.integers(-6, 6)
    )
    frame = long_frame().assign(value=expected.ravel())
    if is_wide:
        frame = frame.pivot(index=["id", "gene"], columns="month", values="value").reset_index()
    path = tmp_path_factory.getbasetemp() / name
    frame.sample(frac=1, random_state=seed).to_csv(
        path, index=False, sep=delimiter, decimal=decimal, na_rep=gap, encoding=encoding, lineterminator=end
    )
    array = read_long_table(path, "id", "gene", LABELS[2]) if is_wide else read(path)
    np.testing.assert_allclose(array.values, expected, rtol=1e-11)  # older pandas rounds the last digits
    assert [labels.tolist() for labels in array.labels] == LABELS


def test_a_table_that_would_make_an_all_but_empty_array_is_refused(rng):
    table = pd.DataFrame({"id": np.arange(600) // 6, "time": rng.random(600), "value": 1.0})
    with pytest.raises(ValueError, match="'time' has 600 labels"):
        read_long_table(table, sample="id", modes=["time"], value="value")

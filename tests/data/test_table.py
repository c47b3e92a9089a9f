import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

X = np.arange(24.0).reshape(4, 3, 2)
ROWS = pd.DataFrame(
    itertools.product(["01", "02", "03", "04"], ["a", "b", "c"], [0, 6]), columns=["patient", "gene", "month"]
).assign(level=X.ravel(), response=np.repeat(["good", "poor", "poor", "good"], 6))
LONG = "path=long.csv sample=patient modes=[gene,month] value=level"
FIT = f"{LONG} target=response"


def write(rows):
    rows.sample(frac=1, random_state=1).to_csv("long.csv", index=False)


def test_the_target_comes_from_the_long_table_or_from_a_table_of_subjects(load):
    write(ROWS.assign(response=ROWS.response.where(ROWS.index % 6 == 2)))
    Path("subjects.csv").write_text("Patient,response\n4,good\n3,poor\n2,poor\n1,good\n")
    for overrides in (FIT, f"{FIT} y=subjects.csv"):
        data = load("table", f"{overrides} groups=patient")
        np.testing.assert_array_equal(data.X, X)
        assert data.y.tolist() == ["good", "poor", "poor", "good"]
        assert data.sample_ids.tolist() == ["01", "02", "03", "04"]
        assert len(set(data.groups)) == 4
        assert data.coding["mode_labels"] == [["a", "b", "c"], ["0", "6"]]


def test_a_target_that_varies_within_a_sample_is_named(load):
    write(ROWS.assign(response=ROWS.response.where(ROWS.index != 7, "good")))
    with pytest.raises(ValueError, match="same sample, '02'"):
        load("table", FIT)


def test_gaps_are_named_left_out_or_passed_on_to_be_filled(load):
    write(ROWS.drop(9).assign(level=ROWS.level.where(ROWS.index != 22)))
    cells = r"2 cell.*\(patient=02, gene=b, month=6\), \(patient=04, gene=c, month=0\)"
    with pytest.raises(ValueError, match=rf"{cells}.*model\.missing=impute.*data\.drop_incomplete=true"):
        load("table", FIT)
    for missing in ("error", "impute"):
        with pytest.warns(UserWarning, match=f"{cells}.*left out: '02', '04'"):
            data = load("table", f"{FIT} drop_incomplete=true", missing=missing)
        np.testing.assert_array_equal(data.X, X[[0, 2]])
        assert (data.sample_ids.tolist(), data.y.tolist()) == (["01", "03"], ["good", "poor"])
    for overrides in (FIT, f"{FIT} drop_incomplete=variables"):
        data = load("table", overrides, missing="impute")
        np.testing.assert_array_equal(data.X, np.where(np.isin(X, [9, 22]), np.nan, X))


def test_absent_cells_are_missing_for_a_decomposition(load):
    write(ROWS.drop(9))
    data = load("table", "path=long.csv modes=[patient,gene,month] value=level", supervised=False)
    np.testing.assert_array_equal(data.X, np.where(X == 9, np.nan, X))
    assert (data.sample_name, data.y) == ("patient", None)


def test_new_samples_are_aligned_by_label(load):
    write(ROWS)
    fit = load("table", FIT)
    write(pd.concat([ROWS, ROWS[:1].assign(gene="A0")]).replace({"gene": {"a": "A"}}))
    with pytest.warns(UserWarning, match="left out: 'A0'"):
        new = load("table", "path=long.csv sample=patient modes=[month,gene] value=level", like=fit)
    np.testing.assert_array_equal(new.X, X)
    assert (new.mode_names, new.y.tolist()) == (["gene", "month"], fit.y.tolist())
    by_hand = {"mode_names": ["gene", "month"], "mode_labels": [["c", "A0", "A", "b"], ["6.0", "0.0"]]}
    aligned = load("table", "path=long.csv sample=patient value=level", coding=by_hand, supervised=False)
    np.testing.assert_array_equal(aligned.X[:, [2, 3, 0], ::-1], X)


def test_a_label_that_new_samples_lack_is_an_error_or_a_missing_slice(load):
    write(ROWS)
    fit = load("table", FIT)
    write(ROWS[ROWS.gene != "b"].drop(columns="response"))
    with pytest.raises(ValueError, match=r"'gene' lacks 1 label\(s\) of the fit: 'b'"):
        load("table", LONG, like=fit)
    new = load("table", LONG, like=fit, supervised=False)
    np.testing.assert_array_equal(new.X, np.where([[False], [True], [False]], np.nan, X))


WIDE = ROWS.pivot(index=["patient", "month", "response"], columns="gene", values="level").reset_index()


@pytest.mark.parametrize("value", ["[a,b,c]", "a:c", "'*'"])
def test_a_column_per_channel_is_one_more_mode(value, load):
    write(WIDE)
    fit = load("table", f'path=long.csv sample=patient modes=[month] "value={value}" target=response')
    np.testing.assert_array_equal(fit.X, X.transpose(0, 2, 1))
    assert (fit.mode_names, fit.mode_labels[1].tolist()) == (["month", "variable"], list("abc"))
    write(WIDE.iloc[:, ::-1])
    np.testing.assert_array_equal(load("table", "path=long.csv sample=patient", like=fit).X, fit.X)


def test_the_order_of_a_mode_holds_for_new_samples_and_a_missed_visit_is_a_gap(load):
    visits = ROWS.assign(month=ROWS.month.map({0: "screening", 6: "baseline"}))
    write(visits)
    np.testing.assert_array_equal(load("table", FIT).X, X[..., ::-1])
    fit = load("table", f"{FIT} 'order={{month:[screening,baseline]}}'")
    np.testing.assert_array_equal(fit.X, X)
    write(visits[visits.month == "baseline"])
    np.testing.assert_array_equal(load("table", LONG, like=fit, missing="impute").X, X * [np.nan, 1])
    with pytest.raises(ValueError, match=r"data\.order names one column.* lists the labels by mode"):
        load("table", f"{FIT} order=[screening,baseline]")


def test_an_entry_that_no_sample_has_is_no_gap(load):
    never = (ROWS.gene == "b") & (ROWS.month == 6)
    write(ROWS[~never])
    fit = load("table", f"{FIT} drop_incomplete=true")
    np.testing.assert_array_equal(fit.X.ravel(), ROWS.level.mask(never))
    write(ROWS.drop(3))
    assert np.isnan(load("table", LONG, like=fit, excluded=np.isnan(fit.X[0])).X).sum() == 1
    with pytest.raises(ValueError, match=r"1 cell.*\(patient=01, gene=b, month=6\)"):
        load("table", LONG, like=fit, excluded=np.zeros((3, 2), bool))


def test_sessions_in_a_long_table_take_their_subjects_row_and_fold(load):
    write(ROWS.assign(patient=np.repeat(["sub-1_ses-1", "sub-1_ses-2", "sub-2_ses-1", "sub-3_ses-1"], 6)))
    Path("subjects.csv").write_text("patient,age\nsub-3,33\nsub-2,22\nsub-1,11\n")
    data = load("table", f"{LONG} y=subjects.csv")
    assert (data.y.tolist(), data.groups.tolist()) == ([11, 11, 22, 33], ["sub-1", "sub-1", "sub-2", "sub-3"])

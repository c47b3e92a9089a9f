import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensorreg
from experiments.data import load_data
from tensorreg.io import LabelledArray
from tensorreg.labels.names import locate
from tensorreg.study.ids import match_ids

SPELLINGS = ["{}", "sub-{:04d}", "sub-{}", "X{}", "A_{}", "A.{}", "{}_T1.long", "P{}b", "other{}x9"]


def load(folder, X, table, **keys):
    X.to_csv(folder / "X.csv", index=False), table.to_csv(folder / "y.csv", index=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = load_data({"name": "file", "x": str(folder / "X.csv"), "y": str(folder / "y.csv"), **keys})
    return data, " ".join(str(each.message) for each in caught)


@settings(max_examples=120)
@given(
    st.tuples(*[st.sampled_from(SPELLINGS)] * 2),
    st.tuples(*[st.sampled_from(["id", "PTID", "RID", "lh.aparc.thickness"])] * 2),
    st.permutations(range(3)),
    st.booleans(),
    st.integers(0, 99),
)
def test_shuffling_a_table_never_changes_a_result_without_a_message(
    tmp_path_factory, spellings, names, order, wide, seed
):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("ids")
    numbers, values = rng.choice(900, 6, replace=False) + 20, rng.normal(size=(6, 2)).round(3)
    ours, theirs = ([spelling.format(number) for number in numbers] for spelling in spellings)
    X = pd.DataFrame({names[0]: ours, "a": values[:, 0], "b": values[:, 1]})
    table = pd.DataFrame({names[1]: theirs, "score": values[:, 0], "site": list("aabbcc")}).iloc[
        :, list(order)
    ]
    table = table.iloc[np.roll(np.arange(6), 1 + seed % 5)].drop(columns=[] if wide else "site")
    try:
        data, said = load(folder, X, table, target="score")
    except ValueError as error:
        assert "data.id" in str(error) and spellings[0] != spellings[1]
        return
    if "taken in order" in said:
        assert spellings[0] != spellings[1]
    else:
        np.testing.assert_array_equal(data.X, values)
        np.testing.assert_array_equal(data.y, values[:, 0])
        assert said or spellings[0] == spellings[1]


@pytest.mark.parametrize(
    ("wanted", "among", "rows"),
    [
        (["sub-08", "sub-10"], ["sub-10", "sub-8"], [1, 0]),
        (["X002.S.01", "X002.S.07"], ["002_S_07", "011_S_01", "002_S_01"], [2, 0]),
        (["1-11", "11-1"], ["11_1", "1_11"], [1, 0]),
        (["IXI012-HH-1211-T1", "IXI002-Guys-0828-T1", "IXI013-HH-2-T1"], ["2", "13", "12"], [2, 0, 1]),
        (["OAS7_MR_d129", "OAS8_MR_d7", "OAS9_MR_d8"], ["OAS9", "OAS8", "OAS7"], [2, 1, 0]),
        (["OAS7_MR_d1", "OAS7_MR_d2", "OAS9_MR_d8"], ["OAS9", "OAS8", "OAS7"], [-1, -1, -1]),
        (["987", "1013", "12040"], ["12,040", "987", "1,013"], [1, 2, 0]),
        (["ctl1", "ctl2"], ["pat2", "pat1"], [-1, -1]),
        (["a-1", "a.1", "a2"], ["a_1", "a_2"], [-1, -1, -1]),
    ],
)
def test_only_a_systematic_one_to_one_change_is_undone(wanted, among, rows):
    assert match_ids(wanted, among).tolist() == rows


@pytest.mark.parametrize("count", [False, True])
def test_a_first_column_of_whole_numbers_is_settled_by_the_table(tmp_path, count):
    ids = np.arange(1, 7) if count else 1000 + 13 * np.arange(6)
    values = np.linspace(0.05, 1, 12).reshape(6, 2)
    X = pd.DataFrame({"eid": ids, "a": values[:, 0] ** 2, "b": values[:, 1] ** 3})
    data, said = load(tmp_path, X, pd.DataFrame({"score": X["a"], "f.eid": ids})[::-1], target="score")
    assert data.X.shape == (6, 2) and data.y.tolist() == data.X[:, 0].tolist() and "holds the ids" in said
    with pytest.raises(ValueError, match="could be labels or data"):
        load(tmp_path, X, X[["a"]])


def test_ids_that_are_numbers_are_found_in_any_column_but_ranks_are_not(tmp_path):
    X = pd.DataFrame({"a": [0.5, 0.1, 0.7, 0.2], "rank": [3, 1, 4, 2], "eid": [1013, 1002, 1040, 1027]})
    table = pd.DataFrame({"number": [4, 3, 2, 1], "PTID": X["eid"], "score": X["a"]})[::-1]
    data, said = load(tmp_path, X, table, target="score")
    assert data.X.tolist() == X[["a", "rank"]].values.tolist() and data.y.tolist() == X["a"].tolist()
    assert "'eid'" in said


def test_order_is_never_silent_beside_a_spare_column_of_distinct_numbers(tmp_path):
    X = pd.DataFrame({"id": list("abcd"), "u": [0.5, 0.1, 0.7, 0.2], "v": 0.25})
    table = pd.DataFrame({"code": [512, 7, 33, 90], "score": X["u"]})
    assert "taken in order" in load(tmp_path, X, table, target="score")[1]


@pytest.mark.parametrize("ids", [list("kcxa"), [412, 77, 90, 15]])
@pytest.mark.parametrize("y", ["y.csv", "y.npz"])
def test_ids_under_any_key_are_found_by_their_values(tmp_path, y, ids):
    X, table = np.arange(8.0).reshape(4, 2) / 7, {"code": ids[::-1], "score": np.arange(6, -1, -2) / 7}
    np.savez(tmp_path / "X.npz", X=X, cohort=ids, batch=[3, 1, 4, 2])
    np.savez(tmp_path / "y.npz", **table), pd.DataFrame(table).to_csv(tmp_path / "y.csv", index=False)
    keys = {"name": "file", "x": str(tmp_path / "X.npz"), "x_key": "X", "y": str(tmp_path / y)}
    keys["target" if y == "y.csv" else "y_key"] = "score"
    with pytest.warns(UserWarning, match="matched by their ids, from 'cohort'"):
        data = load_data(keys)
    np.testing.assert_allclose(data.y, X[:, 0])
    np.testing.assert_allclose(load_data(keys | {"by_order": True}).y, X[::-1, 0])


def test_numbers_match_up_to_rounding_and_no_further():
    assert locate(["0.1", "0.30000000000000004"], ["0.3", "0.10000000149"]).tolist() == [1, 0]
    assert locate(["0.0078125", "0.015625"], ["0.016", "0.008"]).tolist() == [1, 0]
    assert (
        locate(["0.1", "0.2"], ["0.15", "0.25"]).tolist()
        == locate(["1", "2"], ["3", "4"]).tolist()
        == [-1, -1]
    )


@pytest.mark.parametrize("keys", [{}, {"id": ["participant_id", "session_id"]}])
@pytest.mark.parametrize("source", ["file", "images"])
def test_ids_may_span_two_columns(tmp_path, source, keys):
    (tmp_path := tmp_path / "wave-1-2").mkdir()  # a folder's numbers are no part of an id
    scans = [f"sub-0{subject}_ses-M{month}_trc-A+B_rec-ac" for subject in (1, 2) for month in ("00", "12")]
    table = pd.DataFrame(
        {"participant_id": ["sub-2", "sub-1"] * 2, "session_id": ["M12", "M12", "M00", "M00"]}
    )
    table.assign(score=[3, 1, 2, 0]).to_csv(tmp_path / "visits.tsv", sep="\t", index=False)
    for number, name in enumerate(scans):
        np.save(tmp_path / f"{name}_pet.npy", np.full(2, number))
    pd.DataFrame(np.arange(4.0).repeat(2).reshape(4, 2), scans, ["a", "b"]).to_csv(tmp_path / "X.csv")
    x = str(tmp_path / ("X.csv" if source == "file" else "*.npy"))
    with pytest.warns(UserWarning, match="in another way"):
        data = load_data({"name": source, "x": x, "y": str(tmp_path / "visits.tsv"), **keys})
    assert data.y.tolist() == data.X[:, 0].tolist() == [0, 1, 2, 3] and len(set(data.groups)) == 2


def test_scans_that_differ_in_any_entity_share_their_subjects_row(tmp_path):
    for name in ("sub-a+1_trc-FDG", "sub-a+1_trc-PIB", "sub-a+2_ce-gad", "sub-a+2_rec-norm"):
        np.save(tmp_path / f"{name}_pet.npy", np.ones(2))
    (tmp_path / "y.csv").write_text("participant_id,age\nsub-a+2,50\nsub-a+1,40\n")
    data = load_data({"name": "images", "x": str(tmp_path / "*.npy"), "y": str(tmp_path / "y.csv")})
    assert data.y.tolist() == [40, 40, 50, 50] and data.groups[1] != data.groups[2]


def test_a_long_tables_samples_may_span_two_columns(tmp_path):
    rows = "".join(
        f"{who},{visit},{gene},{visit},{visit}\n" for who in "ab" for visit in (1, 2) for gene in "gh"
    )
    (tmp_path / "long.csv").write_text(f"who,visit,gene,level,score\n{rows}")
    keys = {"sample": ["who", "visit"], "modes": ["gene"], "value": "level", "target": "score"}
    data = load_data({"name": "table", "path": str(tmp_path / "long.csv"), **keys})
    assert data.sample_ids.tolist() == ["a_1", "a_2", "b_1", "b_2"] and data.groups.tolist() == list("aabb")


def test_a_model_matches_respelled_ids_and_says_so(rng):
    X, ids = rng.normal(size=(20, 3)), 1000 + np.arange(20)
    array = LabelledArray(X, [None, None], [np.char.add("sub-", ids.astype(str)), None])
    with pytest.warns(UserWarning, match="as '1000' with 'sub-1000'"):
        model = tensorreg.TensorRidge().fit(array, pd.Series(X[:, 0], ids)[::-1])
    assert model.score(X, X[:, 0]) > 0.99


def test_a_code_is_named_until_it_is_declared(tmp_path):
    X = pd.DataFrame({"id": list("abcdef"), "u": [0.5, -9999, 0.25, 1.5, 0.1, 2.0], "v": 0.5})
    table = pd.DataFrame({"id": list("abcdef"), "age": [24, 31, -9, 70, 55, 48]})
    said = load(tmp_path, X, table)[1]
    assert "missing_values=[-9]" in said and "missing_values=[-9999]" in said
    data, said = load(tmp_path, X, table, missing_values=[-9, -9999], drop_incomplete=True)
    assert data.sample_ids.tolist() == list("adef") and "far from" not in said

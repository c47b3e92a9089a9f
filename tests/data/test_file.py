from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.io

from tensorreg import datasets

X = np.arange(24.0).reshape(4, 3, 2)
SUBJECTS = pd.DataFrame(
    {
        "ID": ["01", "02", "03", "04"],
        "score": [0.5, 1.5, 2.5, 4.0],
        "age": [30, 40, 50, 60],
        "site": ["B", "A", "C", "A"],
        "scanner": [3, 1, 1, 2],
    }
)
FIT = "x=X.npy y=subjects.csv target=score"


@pytest.fixture(autouse=True)
def files(load):
    np.save("X.npy", X)
    SUBJECTS.to_csv("subjects.csv", index=False)


def change(column, cells):
    SUBJECTS.assign(**{column: cells}).to_csv("subjects.csv", index=False)


def test_a_table_gives_the_target_ids_and_coded_covariates(load):
    data = load(
        "file", f"{FIT} id=id covariates=[age,site,scanner] categorical=scanner groups=site weights=age"
    )
    assert isinstance(data.X, np.memmap)
    assert (data.sample_ids.tolist(), data.y.tolist()) == (SUBJECTS.ID.tolist(), SUBJECTS.score.tolist())
    assert data.covariate_names == ["age", "site=B", "site=C", "scanner=2", "scanner=3"]
    expected = pd.get_dummies(
        SUBJECTS[["age", "site", "scanner"]], columns=["site", "scanner"], drop_first=True
    )
    np.testing.assert_array_equal(data.covariates, expected.astype(float))
    assert (data.groups.tolist(), data.sample_weight.tolist()) == (list("BACA"), [30, 40, 50, 60])


@pytest.mark.parametrize(
    "y",
    [
        np.array(list("abba")),
        np.array([[1], [2], [2], [1]]),
        np.array([True, False, False, True]),
        X[:, 0, 0] / 7,
    ],
)
def test_a_vector_as_the_target_keeps_its_values(y, load):
    np.save("y.npy", y)
    Path("y.txt").write_text("\n".join(map(str, y.ravel())))
    np.testing.assert_array_equal(load("file", "x=X.npy y=y.npy").y, y.ravel(), strict=True)
    assert load("file", "x=X.npy y=y.txt").y.astype(str).tolist() == y.ravel().astype(str).tolist()


def test_variables_may_be_keys_beside_x_or_files_of_their_own(load):
    scipy.io.savemat(
        "study.mat", {"M": np.moveaxis(X, 0, -1), "score": SUBJECTS.score.values, "age": SUBJECTS.age.values}
    )
    np.save("Z.npy", X[:, 0])
    np.save("sites.npy", [5, 5, 6, 6])
    for target in ("y_key=score", "target=score", "y=study.mat y_key=score", "y=subjects.csv target=score"):
        data = load(
            "file", f"x=study.mat x_key=M sample_axis=-1 {target} covariates=[age,Z.npy] groups=sites.npy"
        )
        np.testing.assert_array_equal(data.X, X)
        np.testing.assert_array_equal(data.y, SUBJECTS.score)
        np.testing.assert_array_equal(data.covariates, np.column_stack([SUBJECTS.age, X[:, 0]]))
        assert data.groups.tolist() == list("5566")


@pytest.mark.parametrize("id_override", ["", "id=ID"])
def test_labelled_samples_are_matched_to_rows_by_id(id_override, load):
    rdata.write_rds("X.rds", dict(zip(["04", "02", "03", "01"], X)))
    assert load("file", f"x=X.rds y=subjects.csv target=age {id_override}").y.tolist() == [60, 40, 50, 30]
    rdata.write_rds("X.rds", dict(zip(["04", "02", "03", "09"], X)))
    with pytest.raises(ValueError, match=r"no id for '09'\. Its unmatched ids are '01'"):
        load("file", f"x=X.rds y=subjects.csv target=age {id_override}")


def test_incomplete_samples_stop_the_run_or_are_left_out_by_name(load):
    change("age", [30, "NA", 50, 60])
    with pytest.raises(ValueError, match=r"'age' .* missing for sample\(s\) '02'"):
        load("file", f"{FIT} id=ID covariates=age")
    with pytest.warns(UserWarning, match="'02'; left out"):
        data = load("file", f"{FIT} id=ID covariates=age drop_incomplete=true")
    np.testing.assert_array_equal(data.X, X[[0, 2, 3]])
    assert (data.sample_ids.tolist(), data.y.tolist()) == (["01", "03", "04"], [0.5, 2.5, 4])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([30, 40, "about 50", 60], "Row 4 of column 'z'.*'about 50'"),
        (["M", "F", "m", "F"], "both 'M' and 'm'"),
        (["5 kg", "6 kg", "7 kg", "5 kg"], "numbers with a unit"),
        (list("pqrs"), "differs for every sample"),
        ([1, 2, np.inf, 3], "Row 4 .* infinity"),
    ],
)
def test_a_doubtful_covariate_is_refused(cells, message, load):
    change("z", cells)
    with pytest.raises(ValueError, match=message):
        load("file", f"{FIT} covariates=z")


def test_declared_categories_are_taken_as_written(load):
    change("z", ["AA", "Aa", "aa", "AA"])
    assert load("file", f"{FIT} covariates=z categorical=z").covariate_names == ["z=Aa", "z=aa"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("", "needs data.x"),
        ("x=X.npy", "needs a target"),
        ("x=X.npy y=subjects.csv", "set data.target to one of 'ID', 'score'"),
        ("x=X.npy target=score", "Set data.y"),
        ("x=X.npy y=subjects.csv target=scores", "Did you mean 'score'"),
        ("x=X.npy y=X.npy", "not a value or a row per sample"),
        ("x=X.npy x_key=M", r"4 × 3 × 2.*data\.x_key"),
        ("x=*.npy", "data=images"),
        (f"{FIT} sample_axis=-1", "2 samples .* 4 rows.*data.sample_axis"),
        (f"{FIT} id=site", "more than once: 'A'"),
        (f"{FIT} covariates=[score]", "is the target"),
        (f"{FIT} modes=[a]", r"1 name\(s\)"),
        (f"{FIT} groups=[a,b]", "takes one value"),
        (f"{FIT} encoding=none", "encoding 'none' is unknown"),
    ],
)
def test_mistakes_are_named(overrides, message, load):
    with pytest.raises(ValueError, match=message):
        load("file", overrides)


def test_new_samples_are_coded_as_in_the_fit(load):
    fit = load("file", f"{FIT} covariates=[age,site] offset=scanner")
    np.save("new.npy", X[:2])
    Path("new.csv").write_text("Site,scanner,AGE\nC,1,33\nc,2,44\n")
    for overrides in ("", "covariates=[site,age]"):
        new = load("file", f"x=new.npy y=new.csv {overrides}", like=fit)
        assert (new.covariates.tolist(), new.offset.tolist(), new.y) == (
            [[33, 0, 1], [44, 0, 1]],
            [1, 2],
            None,
        )
    assert load("file", "x=X.npy y=subjects.csv", like=fit).y.tolist() == fit.y.tolist()
    with pytest.raises(ValueError, match="needs the covariate 'age'"):
        load("file", "x=new.npy", like=fit)
    Path("new.csv").write_text("site,scanner,age\nC,1,33\nD,2,44\n")
    with pytest.warns(UserWarning, match="'D', which the fit never saw"):
        load("file", "x=new.npy y=new.csv", like=fit)


def test_a_named_set_without_a_target_needs_a_decomposition(load):
    assert load("il2", supervised=False).coding["mode_names"] == ["time", "dose", "cell type"]
    with pytest.raises(ValueError, match="no target"):
        load("il2")


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("ifnb", "IFNB_Data.rda x_key=DataArray y_key=Class"),
        ("csa", "csa.RData x_key=PEL y_key=y"),
        ("hcp", "HCP.rda sample_axis=-1 target=Gender"),
        ("amino", "amino.rda"),
        ("coil20", "COIL20.mat x_key=X y_key=Y shape=[32,32]"),
    ],
)
def test_overrides_alone_reach_the_public_data(name, overrides, load, data_dir):
    named = getattr(datasets, f"load_{name}")()
    data = load("file", f"x={data_dir}/{overrides}", supervised=named.y is not None)
    for field in ("X", "y", "sample_ids"):
        np.testing.assert_array_equal(getattr(data, field), getattr(named, field))


def test_gaps_in_a_file_on_disk_are_named_or_left_out_and_an_infinite_diagonal_is_kept(load):
    values = X + np.where(np.eye(3, 2), np.inf, 0)
    values[1, 2, 0] = np.nan
    np.save("X.npy", values)
    with pytest.raises(ValueError, match=r"1 cell.*\(sample=02, mode 1=2, mode 2=0\)"):
        load("file", f"{FIT} id=ID")
    with pytest.warns(UserWarning, match="left out: '02'"):
        data = load("file", f"{FIT} id=ID drop_incomplete=true")
    np.testing.assert_array_equal(data.X, values[[0, 2, 3]])
    assert data.y.tolist() == [0.5, 2.5, 4]

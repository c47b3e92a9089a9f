"""A study's design in the runner: an order, gaps in covariates, the positive class, and comparisons."""

import numpy as np
import pandas as pd
import pytest

from tests.runner.command import QUICK, arrays, attempt, run, signal

RIDGE = ["model=ridge", "model.priors=independent", "task.report=false"]


def test_a_column_of_dates_orders_the_folds(tmp_path, rng):
    (X, y), days = signal(), rng.permutation(60)
    table = pd.DataFrame(
        {"y": y, "seen": (pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")).astype(str)}
    )
    words = [*RIDGE, *arrays(tmp_path, X, table), "data.target=y"]
    assert (
        run(tmp_path / "dates", *words, "data.order=seen").table("predictions")["fold"] == days // 12 + 1
    ).all()
    assert (
        run(tmp_path / "rows", *words, "data.order=rows").table("predictions")["fold"].is_monotonic_increasing
    )
    table.assign(seen="03/04/2024").to_csv(tmp_path / "y.csv", index=False)
    assert "dates such as 2024-03-31" in attempt(tmp_path / "bad", *words, "data.order=seen").err


def test_gaps_in_covariates_are_filled_on_request(tmp_path, rng):
    X, y = signal()
    table = pd.DataFrame({"y": y, "age": rng.normal(60, 8, 60), "sex": rng.choice(["f", "m", None], 60)})
    table.loc[::6, "age"] = np.nan
    words = [*RIDGE, *arrays(tmp_path, X, table), "data.target=y", "data.covariates=[age,sex]"]
    assert "data.fill_covariates=true" in attempt(tmp_path / "refused", *words).err
    result = run(tmp_path / "filled", *words, "data.fill_covariates=true")
    assert len(result.table("predictions")) == 60 and "10 samples lack a covariate" in result.out
    assert "sex=not recorded" in result.metrics["methods"]


def test_the_positive_class_orients_every_sign(tmp_path):
    X, effect = signal()
    words = [*QUICK["logistic"], *arrays(tmp_path, X, pd.DataFrame({"y": np.where(effect > 0, "b", "a")}))]
    words += ["task.folds=0", "task.bootstrap=5", "task.stability=false", "task.entry_test=19"]
    usual, turned = (run(tmp_path / name, *words, f"task.positive={name}") for name in "ba")
    for name in ("coef", "pattern", "entry_statistics"):
        first, second = (np.load(each.folder / f"{name}.npy") for each in (usual, turned))
        assert first[1, 2] > 0 and (first == -second).all()
    first, second = (each.table("factors").query("mode == 'mode 2'") for each in (usual, turned))
    assert (first["value"] == -second["value"]).all() and (first["lower"] == -second["upper"]).all()
    assert "red goes with class a" in turned.page and turned.metrics["positive"] == "a"
    leaders = [each.page.partition("1 × 2")[2][:200] for each in (usual, turned)]
    assert "below" not in leaders[0].partition("</tr>")[0] and "below" in leaders[1].partition("</tr>")[0]


def test_collect_compares_the_jobs_that_share_their_folds(tmp_path):
    sweep = tmp_path / "sweep"
    words = [
        *RIDGE,
        *arrays(tmp_path, *signal()),
        "model.alpha=0.01,1000",
        "seed=0,1",
        f"hydra.sweep.dir={sweep}",
    ]
    run(None, "-m", *words)
    assert "same samples and folds" in run(None, "task=collect", f"task.sweep={sweep}").out
    pairs, jobs = pd.read_csv(sweep / "compared.csv"), pd.read_csv(sweep / "collected.csv")
    assert pairs[["first", "second"]].to_numpy().tolist() == [[0, 2], [1, 3]]
    assert pairs["difference"][0] == pytest.approx(jobs["scores.r2"][0] - jobs["scores.r2"][2])
    assert (pairs["lower"] > 0).all() and pairs["holm_pvalue"].min() == pytest.approx(
        2 * pairs["pvalue"].min()
    )


def test_the_bundled_sets_say_what_their_scores_are_worth(tmp_path):
    serology = run(tmp_path / "serology", *RIDGE, "data=serology")
    assert "111 patients" in serology.err and serology.metrics["positive"] == "Deceased"
    pines = run(tmp_path / "pines", *RIDGE, "data=pines")
    assert pines.table("predictions").groupby("group")["fold"].nunique().eq(1).all()
    assert pines.metrics["answer"]["verdict"] == "The model predicts the crop beyond chance."
    assert pines.metrics["answer"]["associated"] and not pines.metrics["warnings"]

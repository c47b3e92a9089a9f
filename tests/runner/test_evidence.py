"""The answer that a run gives, and the evidence behind it."""

import html
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import tensorreg
from experiments.cluster.records import flatten
from tests.runner.command import BARE, QUICK, arrays, attempt, run, signal

RIDGE = ["model=ridge", "task.report=false"]


def test_a_real_effect_is_reported_first_and_its_entries_are_stable(tmp_path):
    X, y = signal(100, (12, 10))
    result = run(tmp_path / "out", "model=auto", "task.folds=3", *arrays(tmp_path, X, y))
    record, page = result.metrics, html.unescape(result.page)
    answer = record["answer"]
    assert answer["better_than_chance"] and answer["score"] == record["scores"]["r2"]
    assert answer["versus_baseline"]["difference"] == answer["score"] - record["baseline"]["scores"]["r2"]
    assert answer["versus_baseline"]["lower"] > 0 and "no better" not in page
    assert page.index(answer["verdict"]) < page.index("Held-out scores") and answer["verdict"] in result.out
    assert all(text in page for text in [*answer["text"], record["methods"], "fidelity", "Blend: the sparse"])
    assert "100 samples of size 12 × 10" in record["methods"] and "3-fold" in record["methods"]
    stable = result.table("stability").query("stable")
    assert {("mode 1", 1), ("mode 1", 3), ("mode 2", 2)} <= set(zip(stable["mode"], stable["index"]))
    assert len(stable) <= 4 and (result.folder / "figures" / "pattern.svg").exists()


def test_noise_is_no_better_than_chance_and_a_ridge_selects_nothing(tmp_path, rng):
    words = arrays(tmp_path, signal()[0], rng.random(60) < 0.5)
    result = run(tmp_path / "out", *QUICK["logistic"], "model.l1_ratio=0", "task.bootstrap=10", *words)
    assert result.metrics["answer"]["better_than_chance"] is False
    assert re.search("no better than chance|is not shown", result.page) and "selected" not in result.page
    assert "selects none" in result.page and not (result.folder / "stability.csv").exists()


@pytest.mark.parametrize("own_effect", [0, 1])
def test_a_confounder_alone_is_no_finding(tmp_path, rng, own_effect):
    (X, effect), age = signal(100), rng.standard_normal(100)
    X += age[:, None, None]
    subjects = pd.DataFrame({"age": age, "y": 3 * age + rng.standard_normal(100) + own_effect * effect})
    words = [*arrays(tmp_path, X, subjects), "data.target=y", "data.covariates=[age]", "task.permutations=99"]
    result = run(tmp_path / "out", *RIDGE, *words)
    answer, table = result.metrics["answer"], result.table("predictions")
    held = table["fold"] == 1
    line = np.polyfit(age[~held], subjects["y"][~held], 1)
    np.testing.assert_allclose(table["covariates_alone"][held], np.polyval(line, age[held]), atol=0.01)
    assert answer["covariates_score"] == pytest.approx(
        metrics.r2_score(subjects["y"], table["covariates_alone"])
    )
    assert answer["better_than_chance"] and answer["better_than_covariates"] == bool(own_effect)
    assert (
        ("no better than the covariates" in answer["verdict"])
        == (answer["pvalue"] > 0.05)
        == (not own_effect)
    )


def test_permutations_spread_over_jobs_merge_into_those_of_one_run(tmp_path, rng):
    X, y = signal(40)
    words = [*RIDGE, "task.permutations=30", *arrays(tmp_path, X, y + 6 * rng.standard_normal(40))]
    whole, sweep = run(tmp_path / "whole", *words), tmp_path / "sweep"
    run(None, "-m", *words, "task.parts=3", "task.part=range(3)", f"hydra.sweep.dir={sweep}")
    shutil.rmtree(sweep / "1")
    merged = run(tmp_path / "merged", *words, f"task.merge={sweep}")
    assert re.findall(r"permutations \d+ to \d+", merged.out) == ["permutations 11 to 20"]
    pd.testing.assert_frame_equal(merged.table("permutations"), whole.table("permutations"))
    test, null = merged.metrics["permutation_test"], merged.table("permutations")["score"]
    assert test["pvalue"] == whole.metrics["answer"]["pvalue"] == (1 + (null >= test["score"]).sum()) / 31
    for name, other in (("seed", ["seed=1"]), ("checksum of.y", arrays(tmp_path / "other", X, y))):
        refused = attempt(tmp_path / name, *words, *other, f"task.merge={sweep}")
        assert refused.status == 1 and f"({name} was" in refused.err


@pytest.mark.parametrize("informative", [False, True])
def test_gaps_are_filled_and_their_pattern_is_tested(tmp_path, rng, informative):
    X, y = signal(80)
    X[rng.random(X.shape) < (np.where(y > 0, 0.3, 0.1)[:, None, None] if informative else 0.2)] = np.nan
    X[:, 0, 0] = np.inf
    words = [*QUICK["logistic"], *arrays(tmp_path, X, y > 0)]
    assert "model.missing=impute" in attempt(tmp_path / "refused", *words).err
    result = run(tmp_path / "out", *words, *BARE, "model.missing=impute")
    missing = result.metrics["missing"]
    assert missing["never_there"] == 1 and missing["filled_share"] == pytest.approx(
        np.isnan(X).sum() / 80 / 29
    )
    assert ("pattern of gaps alone predicts" in result.err) == informative
    assert missing["filled_with"] in result.metrics["methods"]
    applied = run(tmp_path / "new", "task=predict", f"checkpoint={result.folder}", *words[-3:])
    np.testing.assert_allclose(applied.table("predictions")["score"], result.table("predictions")["score"])
    assert applied.metrics["missing"]["filled_share"] == pytest.approx(missing["filled_share"])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["task.part=0"], "set task.permutations"),
        (["task.permutations=9", "task.part=2", "task.parts=2"], "below task.parts"),
        (["task.permutations=9", "task.merge=nowhere"], "no finished job"),
        (["task.permutations=9", "model=sparse_cp"], "predicts a target"),
        (["task.kind=numbers"], "model=ridge, auto and ensemble"),
        (["model=ridge", "task.kind=numbers", "model.class_weight=balanced"], "needs classes"),
        (["model.missing=fill"], "model.missing"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, words, cause):
    refused = attempt(tmp_path, *words)
    assert refused.status == 1 and cause in refused.err


def test_python_gives_the_runners_numbers(tmp_path, rng):
    (X, effect), site = signal(), rng.choice(["north", "south", "west"], 60)
    table = pd.DataFrame({"y": np.where(effect + 2 * (site == "west") > 0, "ill", "well"), "site": site})
    words = ["data.target=y", "data.covariates=[site]", "task.positive=ill", "task.permutations=19", "seed=4"]
    record = run(tmp_path / "out", *RIDGE, *arrays(tmp_path, X, table), *words).metrics
    options = {"positive": "ill", "n_permutations": 19, "random_state": 4}
    found = tensorreg.evaluate(tensorreg.TensorRidgeClassifier(), X, table["y"], table[["site"]], **options)
    assert (
        found.scores == pytest.approx(record["scores"]) and found.answer["text"] == record["answer"]["text"]
    )
    assert found.standard_errors == pytest.approx(record["standard_errors"])


def test_a_subject_column_that_repeats_keeps_its_samples_in_one_fold(tmp_path, rng):
    X = np.repeat(rng.standard_normal((20, 6, 5)), 3, 0) + rng.standard_normal((60, 6, 5))
    table = pd.DataFrame({"patient": np.arange(60) // 3 + 100, "y": np.repeat(rng.standard_normal(20), 3)})
    result = run(tmp_path / "out", *RIDGE, *arrays(tmp_path, X, table), "data.target=y")
    assert (result.table("predictions").groupby("group")["fold"].nunique() == 1).all()
    assert "'patient' has some subjects several times" in result.err
    assert not result.metrics["answer"]["better_than_chance"]


def test_a_stored_model_is_validated_at_a_site_that_it_never_saw(tmp_path, rng):
    def cohort(name, sites, seed):
        (X, effect), site = signal(60, seed=seed), rng.choice(sites, 60)
        table = pd.DataFrame({"y": effect + 6 * (site == "a") - 6 * (site == "b"), "site": site})
        return [*arrays(tmp_path / name, X, table), "data.target=y", "data.covariates=[site]"]

    fitted = run(tmp_path / "fit", *RIDGE, "task.folds=0", *cohort("old", ["a", "b"], 0))
    words = ["task=predict", f"checkpoint={fitted.folder}", "task.permutations=99"]
    result = run(tmp_path / "out", *words, *cohort("new", ["c"], 1))
    answer = result.metrics["answer"]
    assert answer["score"] > 0.8 and answer["versus_chance"]["lower"] > 0.5 and answer["pvalue"] == 0.01
    assert "never saw" in result.err and "External validation" in result.page and "baseline" in result.metrics


@pytest.mark.parametrize("saved_by", ["runner", "python"])
def test_the_rivals_tell_two_new_sites_apart(tmp_path, rng, saved_by):
    X, site = rng.standard_normal((80, 4, 3)), np.arange(80) % 2
    old = pd.DataFrame({"y": X.mean((1, 2)), "site": np.array(["a", "b"])[site]})
    new = pd.DataFrame({"y": 6 * site - 3 + rng.standard_normal(80), "site": np.array(["c", "d"])[site]})
    keys, stored = ["data.target=y", "data.covariates=[site]"], tmp_path / "fit"
    if saved_by == "runner":
        run(stored, *RIDGE, "task.folds=0", *arrays(tmp_path / "old", X, old), *keys)
    else:
        tensorreg.save(tensorreg.TensorRidge().fit(X, old["y"], old[["site"]]), stored)
    data = arrays(tmp_path / "new", X + (6 * site - 3)[:, None, None], new)
    result = run(tmp_path / "out", "task=predict", f"checkpoint={stored}", *data, *keys)
    answer = result.metrics["answer"]
    assert answer["better_than_chance"] and not answer["better_than_covariates"]
    assert result.err.count("never saw") == 1 and result.table("groups")["group"].tolist() == [
        "site=c",
        "site=d",
    ]


@pytest.mark.parametrize("name", ["ridge", "logistic"])
def test_a_run_of_the_last_release_resumes_and_keeps_its_keys(tmp_path, monkeypatch, name):
    shutil.copytree(Path(__file__).with_name("begun"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    released, folder = json.loads(Path(f"{name}.json").read_text()), tmp_path / name
    done = len(list(folder.glob("units/[fm]*")))
    result = run(folder, *json.loads((folder / "run.json").read_text())["overrides"])
    assert result.out.count("(done earlier)") == done
    keys = {key.rsplit(".", cut)[0] for key in flatten(result.metrics) for cut in range(3)}
    assert set(released["keys"]) <= keys and set(released["columns"]) <= set(result.table("predictions"))
    assert set(released["files"]) <= {path.name for path in folder.iterdir()}

import numpy as np
import pandas as pd
import pytest
import tensorly

import tensorreg
from experiments.tasks.hiding import draw_entries
from tests.models.parafac.test_true_answers import heavy_tailed
from tests.runner.command import QUICK, arrays, run


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("sparse_cp")
    truth = tensorly.cp_to_tensor((None, [rng.standard_normal((size, 2)) for size in (14, 10, 8)]))
    Z = np.where(rng.random(truth.shape) < 0.2, np.nan, truth + 0.01 * rng.standard_normal(truth.shape))
    return run(folder / "out", *QUICK["sparse_cp"], *arrays(folder, Z)), Z, truth


def test_hidden_entries_are_scored_beside_tensorly(fitted):
    result, Z, _ = fitted
    table, record = result.table("predictions"), result.metrics
    index = table["sample"].astype(int), table["mode 1"], table["mode 2"]
    assert len(table) == round(0.1 * np.isfinite(Z).sum())
    np.testing.assert_allclose(table["observed"], Z[index])
    for column, scores in (("prediction", record["scores"]), ("baseline", record["baseline"]["scores"])):
        error = np.linalg.norm(table[column] - Z[index]) / np.linalg.norm(Z[index])
        assert scores["relative_error"] == pytest.approx(error) and error < 0.02
    assert record["chosen"]["rank"] == 2 and record["core_consistency"] > 95


def test_hidden_entries_do_not_reach_either_fit(fitted, tmp_path):
    result, Z, _ = fitted
    table, spoilt = result.table("predictions"), Z.copy()
    spoilt[table["sample"].astype(int), table["mode 1"], table["mode 2"]] += 5
    again = run(tmp_path / "out", *QUICK["sparse_cp"], "task.report=false", *arrays(tmp_path, spoilt)).table(
        "predictions"
    )
    np.testing.assert_allclose(
        again[["prediction", "baseline"]], table[["prediction", "baseline"]], atol=1e-9
    )


def test_the_completed_tensor_keeps_what_was_observed(fitted):
    result, Z, truth = fitted
    completed, gaps = np.load(result.folder / "completed.npy"), np.isnan(Z)
    np.testing.assert_array_equal(completed[~gaps], Z[~gaps])
    np.testing.assert_allclose(completed[gaps], truth[gaps], atol=0.1)


def test_predict_scores_and_completes_new_samples(fitted, tmp_path):
    result, Z, truth = fitted
    applied = run(
        tmp_path / "out", "task=predict", f"checkpoint={result.folder}", *arrays(tmp_path, 2 * Z[:3])
    )
    scores = tensorreg.load(result.folder / "model.safetensors").transform(2 * Z[:3])
    np.testing.assert_allclose(applied.table("predictions")[["component_1", "component_2"]], scores)
    np.testing.assert_allclose(np.load(applied.folder / "completed.npy"), 2 * truth[:3], atol=0.2)


def test_the_report_claims_no_more_than_the_halves_show_and_scores_its_own_rank(tmp_path):
    result = run(
        tmp_path / "out", *QUICK["sparse_cp"], "task.report=false", *arrays(tmp_path, heavy_tailed(3))
    )
    rank, answer = result.metrics["chosen"]["rank"], result.metrics["answer"]
    assert rank and result.table("ranks").set_index("rank")["split_half"][rank] < 0.8
    assert answer["replicates"] is False and "components replicate" not in answer["verdict"]
    assert f"the model's rank, {rank}." in result.metrics["protocol"]


def test_drawn_entries_are_distinct_and_observed(rng):
    observed = rng.random((6, 5, 4)) < 0.5
    observed[[0, 3, 5]] = False
    np.testing.assert_array_equal(draw_entries(observed, 1.0, 0), np.nonzero(observed))
    some = draw_entries(observed, 0.5, 0)
    assert observed[some].all() and len(set(zip(*some))) == round(observed.sum() / 2)


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("visits")
    factors = [rng.standard_normal((size, 2)) for size in (24, 10, 6)]
    counts = rng.poisson(50 * np.exp(0.3 * tensorly.cp_to_tensor((None, factors))))
    Z = np.where(rng.random((24, 1, 6)) < 0.25, np.nan, counts)
    table = pd.DataFrame({"<b>dose": factors[0][:, 0], "site": rng.choice(["a", "b"], 24)})
    words = ["model=sparse_cp", "model.rank=2", "model.alphas=4", "prepare=[log_ratio,{center:{mode:0}}]"]
    return run(folder / "out", *words, "task.ranks=[2]", *arrays(folder, Z, table)), Z, words


def test_whole_visits_are_hidden_where_whole_visits_are_missing(visits):
    result = visits[0]
    assert (result.table("predictions").groupby(["sample", "mode 2"]).size() == 10).all()
    assert result.metrics["scores"]["r2"] > 0.5 > result.metrics["mean"]["scores"]["r2"]


def test_the_report_opens_with_replication_and_relates_the_scores_to_the_table(visits):
    result = visits[0]
    assert result.metrics["answer"]["verdict"].startswith("2 components replicate")
    assert "&lt;b&gt;dose" in result.page and "correlation" in result.page
    assert result.table("samples")["leverage"].sum() == pytest.approx(2)


def test_the_preparation_is_stored_and_does_not_see_hidden_entries(visits, tmp_path):
    (result, Z, words), names = visits, ["component_1", "component_2"]
    applied = run(tmp_path / "new", "task=predict", f"checkpoint={result.folder}", *arrays(tmp_path, Z[:3]))
    stored = tensorreg.load(result.folder / "model.safetensors")
    assert len(stored) == 3
    np.testing.assert_allclose(applied.table("predictions")[names], stored.transform(Z[:3]))
    table, spoilt = result.table("predictions"), Z.copy()
    spoilt[table["sample"].astype(int), table["mode 1"], table["mode 2"]] **= 2
    again = run(tmp_path / "out", *words, "task.ranks=[]", "task.report=false", *arrays(tmp_path, spoilt))
    np.testing.assert_allclose(again.table("predictions")["prediction"], table["prediction"], atol=1e-9)

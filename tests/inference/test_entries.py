from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import tensorreg
from scripts.benchmarks import designs
from tensorreg import entry_test
from tensorreg.inference.permuting.exchange import Exchange
from tensorreg.samples import StreamedSamples
from tests.runner.command import arrays, run


def test_the_statistics_are_those_of_a_regression_however_x_is_held(rng):
    X, Z = 100 + rng.standard_normal((50, 4, 3)), rng.standard_normal((50, 2))
    y, X[:, 3, 2] = X[:, 0, 0] + Z[:, 0] + rng.standard_normal(50), 7.0
    result, design = entry_test(X, y, Z, n_permutations=99), np.c_[y, Z, np.ones(50)]
    expected = [sm.OLS(column, design).fit().tvalues[0] for column in X.reshape(50, -1).T[:-1]]
    assert_allclose(result.statistics.ravel(), [*expected, 0], atol=1e-8)
    assert result.pvalues[0, 0] == 0.01 and result.pvalues[3, 2] == 1
    with tensorreg.memory_budget(10_000):
        assert_allclose(entry_test(StreamedSamples(X), y, Z, n_permutations=99).pvalues, result.pvalues)


def test_many_classes_get_an_f_statistic(rng):
    X, y = rng.standard_normal((45, 5)), np.array(list("abc") * 15)
    expected = stats.f_oneway(*(X[y == name] for name in "abc")).statistic
    assert_allclose(entry_test(X, y, n_permutations=9).statistics, expected)


@pytest.mark.parametrize("design", [designs.age_curve, designs.one_patient_out])
def test_the_family_wise_error_is_held(design):
    studies = (design(designs.Draw(np.random.default_rng(seed), 0.0)) for seed in range(40))
    given = ({key: own for key, own in data.items() if key not in ("estimator", "cv")} for data in studies)
    assert sum(entry_test(**data, n_permutations=39).pvalues.min() <= 0.05 for data in given) <= 5


def test_regions_are_tested_by_their_means(rng):
    X, networks = rng.standard_normal((60, 6, 6)), list("aabbcc")
    X += X.transpose(0, 2, 1)
    y = X[:, :2, 2:4].mean((1, 2)) + 0.5 * rng.standard_normal(60)
    result = entry_test(X, y, regions=networks)
    assert result.regions.query("pvalue <= 0.05")["region"].tolist() == ["a × b"] and len(result.regions) == 6
    atlas = np.zeros((6, 6), int)
    atlas[:2, 2:4] = 5
    alone = entry_test(X, y, regions=atlas)
    assert alone.regions["statistic"][0] == pytest.approx(result.regions["statistic"][1])
    assert (alone.membership == (atlas > 0)).all() and alone.unit_pvalues[5, 5] == 1
    named = entry_test(X, y, regions=atlas, region_names={5: "insula"}, n_permutations=9)
    assert named.regions["region"].tolist() == ["insula"]
    with pytest.raises(ValueError, match="shape of a sample"):
        entry_test(X, y, regions=[1, 2])


def test_an_entry_does_not_get_the_p_value_of_its_region(rng):
    X = rng.standard_normal((80, 2, 3))
    y = X[:, 0, 0] + 0.1 * rng.standard_normal(80)
    result = entry_test(X, y, regions=[[1, 1, 1], [2, 2, 2]], n_permutations=99)
    assert result.regions["pvalue"][0] == 0.01 and result.pvalues[0, 1] > 0.3
    assert_allclose(result.pvalues, entry_test(X, y, n_permutations=99).pvalues)


def test_the_runner_marks_the_entries(rng, tmp_path):
    X = rng.standard_normal((60, 6, 5))
    X[1] = X[0] + 1e-6 * rng.standard_normal((6, 5))  # a copy makes a group, but no design with groups
    (tmp_path / "regions.csv").write_text("network\n" + "\n".join("aabbcc"))
    words = ["model=ridge", "task.folds=0", "task.entry_test=99", *arrays(tmp_path, X, X[:, :2, 0].sum(1))]
    page = run(tmp_path / "entries", *words).page
    assert "Significant entries" in page and "not about the population" not in page
    words += [f"task.regions={tmp_path}/regions.csv", "task.figure_format=pdf"]
    result = run(tmp_path / "regions", *words)
    assert result.table("regions").query("pvalue <= 0.05")["region"].tolist() == ["a × 0"]
    assert "Which regions go with" in result.page
    assert (result.folder / "figures/entries.pdf").read_bytes().startswith(b"%PDF")


def test_survival_may_be_a_table(rng):
    X = rng.normal(size=(80, 3, 2))
    y = pd.DataFrame({"event": rng.random(80) < 0.8, "time": rng.exponential(np.exp(2 * X[:, 1, 0]))})
    assert np.argwhere(entry_test(X, y, n_permutations=99).pvalues <= 0.02).tolist() == [[1, 0]]


def test_a_wild_sample_is_named(rng):
    X = rng.standard_normal((40, 4, 3))
    y = X[:, 0, 0].copy()
    X[7] *= 1000
    with pytest.warns(UserWarning, match="Sample 7 "):
        entry_test(X, y, n_permutations=9)


def test_the_permutations_are_drawn_and_tested_in_batches_that_the_budget_sets(rng):
    X, y, age = rng.standard_normal((500, 3, 2)), *rng.standard_normal((2, 500))
    expected = entry_test(X, y, age, n_permutations=299).pvalues
    with (
        tensorreg.memory_budget("1MB"),
        mock.patch.object(Exchange, "draw", autospec=True, side_effect=Exchange.draw) as draw,
    ):
        found = entry_test(X, y, age, n_permutations=299).pvalues
    np.testing.assert_array_equal(found, expected)
    assert max(len(call.args[1]) for call in draw.call_args_list) * 500 * 8 < 2**20 / 4

"""A claim about a population rests on the subjects' own effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import AnovaRM

from tensorreg import entry_test


def test_the_statistic_is_the_t_of_the_subjects_slopes_given_the_covariates(rng):
    subjects = np.repeat(np.arange(7), [9, 12, 15, 9, 20, 11, 14])
    y, drift = rng.standard_normal((2, 90))
    X = 1000 + rng.standard_normal((90, 4)) + np.outer(y + drift, [1, 0, 0, 0]) + subjects[:, None]
    X[:, 3] = subjects
    Z = np.c_[drift, subjects**2]
    found = entry_test(X, y, Z, subjects, population=True)
    design = np.c_[y, drift, np.ones(90)]
    slopes = [sm.OLS(X[subjects == one, :3], design[subjects == one]).fit().params[0] for one in range(7)]
    assert_allclose(found.statistics, [*stats.ttest_1samp(slopes, 0).statistic, 0], atol=1e-7)
    assert found.n_permutations == 63 and found.pvalues[0] == 1 / 64 and found.pvalues[3] == 1


def test_several_classes_get_the_f_of_repeated_measures(rng):
    table = pd.DataFrame(
        {"subject": np.repeat(np.arange(8), 3), "y": list("abc") * 8, "x": rng.normal(size=24)}
    )
    found = entry_test(table[["x"]], table["y"], groups=table["subject"], population=True)
    expected = AnovaRM(table, "x", "subject", ["y"]).fit().anova_table["F Value"]
    assert_allclose(found.statistics, expected)


def test_effects_that_vary_about_zero_are_no_finding_about_the_population():
    subjects = np.repeat(np.arange(10), 40)
    y = np.tile([0, 1], 200)
    counts = np.zeros(2)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((400, 12)) + 2 * rng.standard_normal((10, 12))[subjects] * (y[:, None] - 0.5)
        with pytest.warns(UserWarning, match="not about the population"):
            these = entry_test(X, y, groups=subjects, n_permutations=39)
        anyone = entry_test(X, y, groups=subjects, n_permutations=39, population=True)
        counts += [these.pvalues.min() <= 0.05, anyone.pvalues.min() <= 0.05]
    assert counts[0] >= 18 and counts[1] <= 3


def test_subjects_with_one_y_each_are_averaged(rng):
    subjects = rng.permutation(np.repeat(np.arange(12), 5))
    X = rng.standard_normal((60, 3))
    means = pd.DataFrame(X).groupby(subjects).mean()
    found = entry_test(X, subjects % 2, groups=subjects, population=True, n_permutations=19)
    assert_allclose(found.statistics, stats.ttest_ind(means[1::2], means[::2]).statistic)


def test_a_subject_without_an_effect_is_named_and_a_gap_is_its_subjects_mean(rng):
    subjects = np.repeat(list("abcdefgh"), 6)
    y = np.where(subjects == "h", 0, np.tile([0, 1], 24))
    X = rng.standard_normal((48, 2)) + 50 * (subjects == "a")[:, None]
    X[0, 0] = X[1:6, 0].mean()
    expected = entry_test(X[:42], y[:42], groups=subjects[:42], population=True)
    X[0, 0] = np.nan
    with pytest.warns(UserWarning, match=r"leaves out the subject\(s\) 'h'"):
        assert_allclose(entry_test(X, y, groups=subjects, population=True).statistics, expected.statistics)
    with pytest.warns(UserWarning, match="below 1/8"):
        entry_test(X[6:30], y[6:30], groups=subjects[6:30], population=True)
    with pytest.raises(ValueError, match="needs groups"):
        entry_test(X, y, population=True)

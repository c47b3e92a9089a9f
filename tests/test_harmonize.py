"""`Harmonize`, beside a plain version of the published ComBat."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import tensorreg
from tensorreg import TensorRidge, evaluate
from tensorreg.preprocessing import Harmonize
from tests.runner.command import arrays, run


def study(rng, n=90, shape=(5, 4)):
    """Three unequal sites shift and scale every entry, and age raises them all."""
    site = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    table = pd.DataFrame({"site": np.array(["a", "b", "c"])[site], "age": rng.normal(50, 10, n) + 5 * site})
    shifts, scales = 2 * rng.standard_normal((3, *shape)), rng.lognormal(0, 0.4, (3, *shape))
    X = shifts[site] + scales[site] * rng.standard_normal((n, *shape))
    return X + 0.1 * table["age"].to_numpy()[:, None, None], table


def plain_combat(data, site, known):
    """Section 3 of Johnson, Li and Rabinovic (2007), entry by entry."""
    members = site[:, None] == np.unique(site)
    design = np.column_stack([members, known])
    coef = np.linalg.lstsq(design, data)[0]
    expected = members.mean(0) @ coef[: members.shape[1]] + known @ coef[members.shape[1] :]
    sigma = np.sqrt(np.square(data - design @ coef).mean(0))
    z = (data - expected) / sigma
    for rows in members.T:
        n, gammas, deltas = rows.sum(), z[rows].mean(0), z[rows].var(0, ddof=1)
        tau, m, s = gammas.var(ddof=1), deltas.mean(), deltas.var(ddof=1)
        for entry, delta in enumerate(deltas):
            for _ in range(100):
                gamma = (n * tau * gammas[entry] + delta * gammas.mean()) / (n * tau + delta)
                squares = np.square(z[rows, entry] - gamma).sum()
                delta = ((m * s + m**3) / s + squares / 2) / (n / 2 + (2 * s + m**2) / s - 1)
            z[rows, entry] = (z[rows, entry] - gamma) / delta**0.5
    return z * sigma + expected


@pytest.mark.parametrize("keep", [None, ["age"], []])
def test_it_is_the_published_method(rng, keep):
    X, table = study(rng)
    table["sex"] = rng.choice(["f", "m"], 90)
    known = np.column_stack([table["age"], table["sex"] == "m"])[:, : 2 if keep is None else len(keep)]
    found = Harmonize(keep=keep).fit_transform(X, covariates=table)
    np.testing.assert_allclose(
        found.reshape(90, -1), plain_combat(X.reshape(90, -1), table["site"].to_numpy(), known), 1e-5
    )


def test_each_sample_is_changed_on_its_own_whatever_its_units_and_row(rng):
    X, table = study(rng)
    whole = Harmonize().fit(X, covariates=table).transform(X, table)
    ids = [f"s{row}" for row in range(90)]
    named = xr.DataArray(1e-9 * X, {"id": ids}, ["id", "row", "column"])
    shuffled = table.set_axis(ids).sample(frac=1, random_state=0)[["age", "site"]]
    step = Harmonize().fit(named, covariates=shuffled)
    np.testing.assert_allclose(step.transform(named[:2], shuffled.loc[["s1", "s0"]]), 1e-9 * whole[:2], 1e-6)


def test_gaps_and_constant_entries_stay(rng):
    X, table = study(rng)
    X[:, 0, 0], X[:, 0, 1] = 7, np.nan
    X[table["site"] == "c", 1, 1] = np.nan
    X[:, 2][rng.random((90, 4)) < 0.2] = np.nan
    found = Harmonize().fit_transform(X.astype(np.float32), covariates=table)
    assert (
        found.dtype == np.float32 and (np.isnan(found) == np.isnan(X)).all() and (found[:, 0, 0] == 7).all()
    )
    left = pd.DataFrame(found[:, 2] - 0.1 * table[["age"]].to_numpy()).groupby(table["site"]).mean()
    assert left.std().max() < 0.4


def test_a_new_site_is_named_and_treated_as_asked(rng):
    X, table = study(rng)
    new, elsewhere = X[:30] + 9, table[:30].assign(site="d")
    with pytest.warns(UserWarning, match="site.s. 'd', so their samples are left as they are"):
        assert (Harmonize().fit(X, covariates=table).transform(new, elsewhere) == new).all()
    with pytest.warns(UserWarning, match="give their own site's effects"):
        adapted = Harmonize(new_sites="own").fit(X, covariates=table).transform(new, elsewhere)
    assert abs(adapted.mean() - X.mean()) < 0.5


@pytest.mark.parametrize(
    ("options", "columns", "cause"),
    [
        ({}, None, "needs the site"),
        ({"site": "scanner"}, ["site"], "needs the covariate 'scanner'"),
        ({"site": "age"}, ["age"], "at least 3 samples"),
        ({"new_sites": "guess"}, ["site"], "new_sites"),
    ],
)
def test_bad_input(rng, options, columns, cause):
    X, table = study(rng)
    with pytest.raises(ValueError, match=cause):
        Harmonize(**options).fit(X, covariates=columns and table[columns])


@pytest.mark.filterwarnings("ignore")
def test_a_site_that_is_confounded_with_y_gives_no_claim(rng):
    answers = []
    for _ in range(8):
        X, table = study(rng)
        y = 2.0 * (table["site"] == "b") + rng.standard_normal(90)
        answers.append(
            evaluate(make_pipeline(Harmonize(), Ridge(30)), X.reshape(90, -1), y, table, cv=3).answer
        )
    assert sum(each["better_than_covariates"] for each in answers) <= 1
    assert sum(each["associated"] for each in answers) <= 2


def test_it_helps_where_sites_differ_in_scale_and_is_stored(rng, tmp_path):
    X, y = rng.standard_normal((120, 4, 3)), rng.standard_normal(120)
    table = pd.DataFrame({"site": np.repeat(["a", "b"], 60)})
    X[:, 0, 0] += 3 * y
    X[60:] *= 8
    model = TensorRidge("independent")
    plain, found = (evaluate(each, X, y, table, cv=3) for each in (model, make_pipeline(Harmonize(), model)))
    assert found.scores["r2"] > plain.scores["r2"] + 0.2 and found.answer["better_than_covariates"]
    tensorreg.save(found.model, tmp_path / "model")
    stored = tensorreg.load(tmp_path / "model")
    assert (stored[0].transform(X, table) == found.model[0].transform(X, table)).all()


def test_the_runner_fits_it_and_applies_it_at_a_new_site(rng, tmp_path):
    X, table = study(rng)
    table["y"] = X[:, 0, 0] + rng.standard_normal(90)
    words = ["model=ridge", "model.priors=independent", "prepare=[harmonize]", "data.target=y"]
    fitted = run(tmp_path / "fit", *words, *arrays(tmp_path, X, table), "data.covariates=[site,age]")
    assert "Harmonize" in fitted.metrics["methods"] and fitted.metrics["answer"]["better_than_covariates"]
    new = arrays(tmp_path / "new", X, table.replace({"site": {"c": "d"}}))
    applied = run(tmp_path / "applied", "task=predict", f"checkpoint={fitted.folder}", *new)
    assert "learnt nothing of the site(s) 'd'" in applied.err

"""Situations that every supervised estimator must get right, and invariances that every fit must have.

Subclass `SupervisedPitfalls` (or `ClassifierPitfalls`) as `TestName`, and give it `make`.
"""

import copy
import pickle
import random
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import sklearn
import tensorly
import torch
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.exceptions import DataConversionWarning
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import tensorreg
from tensorreg.algebra import tensorly_backend
from tensorreg.runtime import checkpoint


def coefficient(model):
    """`coef_`. An ensemble has none, so for one it is the blend of its parts that read the entries."""
    if hasattr(model, "coef_"):
        return model.coef_
    parts = {key: part for key, part in model.estimators_.items() if key not in model.views_}
    return sum(model.mixture_.multipliers.get(key, 0) * part.coef_ for key, part in parts.items())


def assert_same_fit(ours, theirs, tol=1e-5):
    scale = np.abs(coefficient(theirs)).max()
    assert scale > 0
    assert_allclose(coefficient(ours), coefficient(theirs), atol=tol * scale, rtol=0)


class SupervisedPitfalls:
    rank_argument = "rank"  # takes one integer
    penalty_argument = "alpha"  # a non-negative number; a huge one kills every coefficient
    option_argument = "penalty"  # takes one of a few strings
    takes_init = True
    expected_failed_checks = None  # for `check_estimator`: {check: reason}
    tight = 1e-5  # agreement between fits that differ only in the path that they take

    def make(self, **arguments):
        """A quick estimator with a mild penalty and a tight `tol`, with `arguments` overriding."""
        raise NotImplementedError

    def data(self, shape=(5, 4), n=80, seed=0):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((n, *shape))
        vectors = [np.linspace(1.0, 0.2, size) for size in shape]
        eta = X.reshape(n, -1) @ tensorly.cp_to_tensor((np.ones(1), [v[:, None] for v in vectors])).ravel()
        y = 2 * eta / eta.std() + rng.standard_normal(n)
        return X, (y > 0).astype(int) if is_classifier(self.make()) else y

    def eta(self, model, X, **more):
        return (model.decision_function if is_classifier(model) else model.predict)(X, **more)

    @pytest.mark.parametrize("shape", [(6,), (5, 4), (4, 3, 2), (3, 2, 3, 2), (5, 1, 3), (1,), (2, 6)])
    def test_any_order_and_a_rank_above_a_mode(self, shape):
        X, y = self.data(shape, n=150)
        model = self.make(**{self.rank_argument: 3}).fit(X, y)
        assert coefficient(model).shape == shape
        assert model.score(X, y) > 0.6

    @pytest.mark.parametrize("standardize", [False, True])
    def test_attributes_describe_the_predictions(self, standardize, rng):
        X, y = self.data()
        X, Z = X * rng.uniform(0.5, 2, X.shape[1:]) + 3, rng.normal(5, 2, (len(X), 2))
        model = self.make(**{self.rank_argument: 2}, standardize=standardize).fit(X, y, Z)
        eta = model.intercept_ + Z @ model.covariate_coef_ + np.einsum("nij,ij->n", X, model.coef_)
        assert_allclose(self.eta(model, X, covariates=Z), eta, atol=1e-9)
        rebuilt = tensorly.cp_to_tensor((model.weights_, model.factors_))
        assert_allclose(rebuilt, model.coef_ * (X.std(0) if standardize else 1), atol=1e-9)
        assert model.rank_ == len(model.weights_) > 0
        assert (np.diff(model.weights_) <= 0).all()
        assert_allclose([np.linalg.norm(factor, axis=0) for factor in model.factors_], 1)

    def test_bad_arguments_are_named(self):
        X, y = self.data()
        bad = [(self.rank_argument, value) for value in (0, 2.5, [1, 2])]
        bad += [
            (self.penalty_argument, -1.0),
            (self.option_argument, "nonsense"),
            ("tol", -1),
            ("max_iter", 0),
        ]
        for name, value in [*bad, ("standardize", "yes"), ("device", "nonsense")]:
            with pytest.raises(ValueError, match=name):
                self.make(**{name: value}).fit(X, y)

    def test_shapes_of_y(self):
        X, y = self.data()
        with pytest.warns(DataConversionWarning):
            assert_same_fit(self.make().fit(X, y[:, None]), self.make().fit(X, y), 0)
        if sklearn.utils.get_tags(self.make()).target_tags.multi_output:
            assert self.make().fit(X, np.tile(y[:, None], 3)).predict(X).shape == (80, 3)
            return
        with pytest.raises(ValueError, match=r"one value per sample.*\(80, 3\)"):
            self.make().fit(X, np.tile(y[:, None], 3))

    def test_samples_on_the_last_axis(self):
        X, y = self.data()
        with pytest.raises(ValueError, match="last axis"):
            self.make().fit(np.moveaxis(X, 0, -1), y)
        with pytest.raises(ValueError, match="last axis"):
            self.make().fit(X, y).predict(np.moveaxis(X, 0, -1))

    def test_shifts_move_only_the_intercept(self):
        X, y = self.data()
        plain, shifted = self.make().fit(X, y), self.make().fit(X + 1000, y)
        assert_same_fit(shifted, plain, self.tight)
        assert_allclose(self.eta(shifted, X + 1000), self.eta(plain, X), atol=100 * self.tight)
        if is_regressor(plain):
            shifted = self.make().fit(X, y + 1000)
            assert_same_fit(shifted, plain, self.tight)
            centre = np.zeros_like(X[:1])
            assert shifted.predict(centre) == pytest.approx(
                plain.predict(centre) + 1000, abs=100 * self.tight
            )

    @pytest.mark.parametrize("standardize", [False, True])
    def test_constant_entries(self, standardize):
        X, y = self.data()
        X[:, -1], X[:, 2, 2] = 0.1, 0
        model = self.make(standardize=standardize).fit(X, y)
        assert model.score(X, y) > 0.6
        assert_allclose(coefficient(model)[-1], 0, atol=1e-8)
        assert not standardize or model.coef_[2, 2] == 0
        assert not coefficient(self.make(standardize=standardize).fit(np.full_like(X, 0.1), y)).any()

    def test_nonfinite_input_is_located_and_the_last_fit_kept(self):
        X, y = self.data()
        model = self.make(missing="error").fit(X, y)
        before, bad = self.eta(model, X), X.copy()
        bad[7, 2, 1] = np.nan
        with pytest.raises(ValueError, match=r"X contains NaN at position \(7, 2, 1\).*missing=.impute"):
            model.fit(bad, y)
        with pytest.raises(ValueError, match=r"X contains NaN at position \(7, 2, 1\)"):
            model.predict(np.ma.masked_invalid(bad))
        self.refuses_an_infinite_outcome(model, X, y)
        with pytest.raises(ValueError, match=r"covariates contains NaN at position \(7, 1\)"):
            model.fit(X, y, bad[:, 2])
        assert_array_equal(self.eta(model, X), before)

    def refuses_an_infinite_outcome(self, model, X, y):
        with pytest.raises(ValueError, match=r"y contains infinity at position \(3\)"):
            model.fit(X, np.where(np.arange(80) == 3, np.inf, y))

    def test_gaps_are_filled_at_fit_and_at_predict_and_after_loading(self, rng, tmp_path):
        X, y = self.data(n=120)
        X += rng.standard_normal((120, 1, 1))
        holed = np.where(rng.random(X.shape) < 0.15, np.nan, X)
        model = self.make(missing="impute").fit(holed, y)
        filled = model.imputer_.filler(torch.float64, torch.device("cpu"))(torch.tensor(holed)).numpy()
        assert_same_fit(model, self.make().fit(filled, y), self.tight)
        tensorreg.save(model, tmp_path / "model")
        eta = self.eta(tensorreg.load(tmp_path / "model"), holed)
        assert_allclose(eta, self.eta(model, filled), atol=1e-9)
        assert_allclose(self.eta(model, holed[:1]), eta[:1], atol=1e-9)  # other new samples play no part

    @pytest.mark.parametrize("missing", ["error", "impute"])
    def test_entries_that_are_never_there_are_left_out(self, missing):
        X, y = self.data()
        holed, zeroed, never = X.copy(), X.copy(), np.eye(5, 4, dtype=bool)
        holed[:, never], zeroed[:, never] = [np.nan, np.inf, -np.inf, np.nan], 0
        with pytest.warns(UserWarning, match="4 entries are NaN or infinite in every sample"):
            model = self.make(missing=missing).fit(holed, y)
        assert not coefficient(model)[never].any()
        expected = self.eta(self.make().fit(zeroed, y), zeroed)
        for new in (holed, X):
            assert_allclose(self.eta(model, new), expected, atol=10 * self.tight)

    def test_text_covariates_are_coded_as_in_the_fit(self, rng, tmp_path):
        (X, y), site = self.data(), np.array(["b10", "b2", "a", "a"] * 20)
        table = pd.DataFrame({"site": site, "age": rng.standard_normal(80)})
        coded = np.column_stack([site == "b2", site == "b10", table["age"]])
        tensorreg.save(self.make().fit(X, y, table), tmp_path / "model")
        model, plain = tensorreg.load(tmp_path / "model"), self.make().fit(X, y, coded)
        assert model.covariate_names_.tolist() == ["site=b2", "site=b10", "age"]
        assert_allclose(
            self.eta(model, X[:1], covariates=table[:1]), self.eta(plain, X, covariates=coded)[:1]
        )
        coded[:, :2] = 0.25
        with pytest.warns(UserWarning, match="never saw"):
            found = self.eta(model, X, covariates=table.assign(site="new"))
        assert_allclose(found, self.eta(plain, X, covariates=coded))

    def test_rows_and_columns_are_matched_by_name(self, rng):
        X, y = self.data((6,))
        Z, ids = rng.standard_normal((80, 2)), [f"s{number}" for number in range(80)]
        flat, table = pd.DataFrame(X, ids, list("abcdef")), pd.DataFrame(Z, ids, ["age", "site"])
        labelled_y = (pd.DataFrame(y, ids) if y.dtype.names else pd.Series(y, ids))[::-1]
        model = self.make().fit(flat, labelled_y, table.sample(frac=1, random_state=0))
        assert_same_fit(model, self.make().fit(X, y, Z), 1e-9)
        turned = flat.iloc[:, ::-1], table.iloc[::-1, ::-1]
        assert_allclose(self.eta(model, turned[0], covariates=turned[1]), self.eta(model, X, covariates=Z))
        assert model.score(turned[0], labelled_y, turned[1]) == pytest.approx(model.score(X, y, Z))

    def test_a_penalty_that_kills_everything(self):
        X, y = self.data()
        model = self.make(**{self.penalty_argument: 1e6}).fit(X, y)
        assert model.rank_ == 0
        assert not model.coef_.any()
        assert [factor.shape for factor in model.factors_] == [(5, 0), (4, 0)]
        assert_allclose(self.eta(model, X), model.intercept_)
        assert is_classifier(model) or model.intercept_ == pytest.approx(y.mean())

    def test_float32_stays_float32_and_agrees(self):
        X, y = self.data()
        model = self.make().fit(X.astype(np.float32), y)
        assert coefficient(model).dtype == self.eta(model, X.astype(np.float32)).dtype == np.float32
        assert_same_fit(model, self.make().fit(X, y), max(3e-3, 10 * self.tight))

    @pytest.mark.parametrize("scale", [1e-8, 1e8])
    @pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
    def test_float32_at_extreme_scales(self, scale):
        X, y = self.data()
        scaled = (X * scale).astype(np.float32)
        assert np.isfinite(self.eta(self.make().fit(scaled, y), scaled)).all()
        model, plain = self.make(standardize=True).fit(scaled, y), self.make(standardize=True).fit(X, y)
        assert_allclose(model.coef_ * scale, plain.coef_, atol=max(5e-3, 10 * self.tight))

    def test_memory_layouts_and_containers(self):
        X, y = self.data()
        plain, frozen = self.make().fit(X, y), X.copy()
        frozen.flags.writeable = False
        strided = np.repeat(X, 2, axis=2)[:, :, ::2]
        tracked = torch.tensor(X, requires_grad=True)
        for form in (
            np.asfortranarray(X),
            strided,
            X[::-1].copy()[::-1],
            frozen,
            X.astype(">f8"),
            tracked,
            X.tolist(),
        ):
            assert_same_fit(self.make().fit(form, y), plain, 1e-9)
            assert_array_equal(form.detach() if form is tracked else form, frozen)
        assert isinstance(self.eta(plain, tracked), torch.Tensor)
        assert plain.score(tracked, y if y.dtype.names else torch.tensor(y)) == pytest.approx(
            plain.score(X, y)
        )
        for whole in (np.rint(3 * X).astype(np.int16), X > 0):
            assert_same_fit(self.make().fit(whole, y), self.make().fit(whole.astype(float), y), 1e-9)

    def test_labelled_modes_are_kept_and_aligned(self):
        X, y = self.data()
        labelled = xarray.DataArray(X, dims=["id", "gene", "day"], coords={"gene": list("abcde")})
        model = self.make().fit(labelled, y)
        assert model.mode_names_ == ["gene", "day"]
        shuffled = labelled.sel(gene=list("dbace")).transpose("id", "day", "gene")
        assert_allclose(self.eta(model, shuffled), self.eta(model, X))
        with pytest.raises(ValueError, match=r"lacks.*'e'"):
            model.predict(labelled.sel(gene=list("abcd")))

    def test_seeds_repeat_and_leave_global_state(self):
        X, y = self.data((4, 3, 2))
        states = random.getstate(), np.random.get_state()[1].copy(), torch.get_rng_state()  # noqa: NPY002
        for seed in (0, 3, None):
            assert_same_fit(self.make(random_state=seed).fit(X, y), self.make(random_state=seed).fit(X, y), 0)
        assert random.getstate() == states[0]
        assert_array_equal(np.random.get_state()[1], states[1])  # noqa: NPY002
        assert torch.equal(torch.get_rng_state(), states[2])

    def test_threads_and_the_callers_backend(self):
        X, y = self.data()
        plain = self.make().fit(X, y)

        def fit(backend):
            with tensorly_backend(backend):
                return self.make().fit(X, y), tensorly.get_backend()

        backends = ["numpy", "pytorch", "numpy"]
        with ThreadPoolExecutor(3) as pool:
            for backend, (model, afterwards) in zip(backends, pool.map(fit, backends)):
                assert_same_fit(model, plain, 1e-9)
                assert afterwards == backend
        assert tensorly.get_backend() == "numpy"

    def test_given_starts(self):
        if not self.takes_init:
            assert "init" not in self.make().get_params()
            return
        X, y = self.data()
        plain = self.make().fit(X, y)
        factors = [plain.factors_[0] * plain.weights_, plain.factors_[1]]
        for init in (plain.coef_, factors, (plain.weights_, plain.factors_), torch.tensor(plain.coef_)):
            before = copy.deepcopy(init)
            assert_same_fit(self.make(init=init).fit(X, y), plain, 10 * self.tight)
            assert repr(init) == repr(before)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            near, far = (
                self.make(init=init, max_iter=1).fit(X, y) for init in (plain.coef_, np.eye(5, 4)[::-1])
            )
        assert near.objective_ < far.objective_
        for init in (np.ones((4, 5)), factors[::-1], factors[:1], "nonsense"):
            with pytest.raises(ValueError, match="init"):
                self.make(init=init).fit(X, y)

    @pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
    def test_cuda_without_a_gpu(self):
        X, y = self.data()
        with pytest.raises(ValueError, match=r"cuda.*not available"):
            self.make(device="cuda").fit(X, y)
        assert_same_fit(self.make(device="auto").fit(X, y), self.make().fit(X, y), 0)

    def test_no_tensor_is_made_off_the_device(self, rng):
        X, y = self.data((4, 3, 2))
        Z, plain = rng.standard_normal((80, 1)), self.make(standardize=True)
        with torch.device("meta"):
            eta = self.eta(clone(plain).fit(X, y, Z), X, covariates=Z)
        assert_array_equal(eta, self.eta(plain.fit(X, y, Z), X, covariates=Z))

    def test_permuting_samples_and_modes(self, rng):
        X, y = self.data((4, 3, 2))
        plain, order = self.make().fit(X, y), rng.permutation(80)
        assert_same_fit(self.make().fit(X[order], y[order]), plain, self.tight)
        turned = self.make().fit(X.transpose(0, 3, 1, 2), y)
        assert_allclose(coefficient(turned).transpose(1, 2, 0), coefficient(plain), atol=10 * self.tight)

    @pytest.mark.parametrize("standardize", [False, True])
    def test_weights_count_as_copies(self, standardize, rng):
        X, y = self.data()
        copies, Z = rng.integers(0, 3, 80), rng.standard_normal(80)
        weighted = self.make(standardize=standardize).fit(X, y, Z, copies)
        repeated = self.make(standardize=standardize).fit(
            *(np.repeat(part, copies, axis=0) for part in (X, y, Z))
        )
        assert_same_fit(weighted, repeated, self.tight)
        slopes = [
            self.eta(fit, X, covariates=Z + 1) - self.eta(fit, X, covariates=Z)
            for fit in (weighted, repeated)
        ]
        assert_allclose(*slopes, atol=10 * self.tight)

    def test_a_small_memory_budget_changes_nothing(self):
        X, y = self.data((4, 3, 2))
        with tensorreg.memory_budget("8KB"):
            model = self.make().fit(X, y)
        assert_same_fit(model, self.make().fit(X, y), self.tight)

    def test_scikit_learn_tools(self, rng):
        X, y = self.data()
        model, Z = self.make().fit(X, y), rng.standard_normal((80, 2))
        assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
        by_hand = [self.make().fit(X[a], y[a], Z[a]).score(X[b], y[b], Z[b]) for a, b in KFold(2).split(X)]
        with sklearn.config_context(enable_metadata_routing=True):
            routed = cross_val_score(
                self.make(), X, y, cv=KFold(2), params={"covariates": Z}, error_score="raise"
            )
            pipeline = make_pipeline(FunctionTransformer(), self.make()).fit(X, y, covariates=Z)
            assert_array_equal(pipeline.predict(X, covariates=Z), self.make().fit(X, y, Z).predict(X, Z))
        assert_allclose(routed, by_hand)

    def test_check_estimator(self):
        with warnings.catch_warnings(action="ignore"):
            check_estimator(self.make(), expected_failed_checks=self.expected_failed_checks)


class ClassifierPitfalls(SupervisedPitfalls):
    def test_any_labels_give_the_same_fit(self):
        X, y = self.data()
        plain = self.make().fit(X, y)
        for labels in (["ill", "well"], [False, True], [1, 2], [-1, 1], [-1.0, 1.0]):
            model = self.make().fit(X, np.array(labels)[y])
            assert_same_fit(model, plain, 0)
            assert_array_equal(model.predict(X), np.array(labels)[plain.predict(X)])

    def test_one_class(self):
        X, y = self.data()
        with pytest.raises(ValueError, match="only one class"):
            self.make().fit(X, np.ones(80))
        with pytest.raises(ValueError, match="only one class"):
            self.make().fit(X, y, sample_weight=y)

    def test_class_weights_are_sample_weights(self):
        X, y = self.data()
        weighted = self.make().fit(X, y, sample_weight=np.where(y == 1, 3.0, 1.0))
        assert_same_fit(self.make(class_weight={0: 1, 1: 3}).fit(X, y), weighted, self.tight)
        balanced = self.make().fit(X, y, sample_weight=1 / np.bincount(y)[y])
        assert_same_fit(self.make(class_weight="balanced").fit(X, y), balanced, self.tight)


def assert_resumes(fit, folder, monkeypatch, stops):
    """`fit()`, interrupted after each number of checkpoints in `stops`, ends as if it had not been."""
    write, writes = checkpoint.write_states, []

    def counted(*arguments):
        write(*arguments)
        writes.append(None)
        if len(writes) == stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "write_states", counted)
    path, stop = folder / "fit.checkpoint", None
    with tensorreg.checkpointing(path, interval=0):
        whole = fit()
    total = len(writes)
    for stop in stops:
        writes.clear()
        with pytest.raises(KeyboardInterrupt), tensorreg.checkpointing(path, interval=0):
            fit()
        with tensorreg.checkpointing(path, interval=0):
            assert_same_fit(fit(), whole, 1e-12)
        assert len(writes) < total + stop  # it went on, rather than starting again

import numpy as np
import pytest
import tensorly
import torch
import xarray as xr
from numpy.testing import assert_allclose
from tensorly.decomposition import tucker

import tensorreg
from tensorreg import Tucker


def tensor(rng, shape=(20, 12, 8), ranks=(4, 3, 2), missing=0.0):
    truth = tensorly.tucker_to_tensor(
        (rng.normal(size=ranks), [rng.normal(size=own) for own in zip(shape, ranks)])
    )
    return np.where(rng.random(shape) < missing, np.nan, truth + 0.2 * rng.normal(size=shape)), truth


@pytest.mark.parametrize(
    ("shape", "ranks"), [((20, 12, 8), (3, 2, 2)), ((9, 7), (2, 2)), ((6, 5, 4, 3), (2, 2, 2, 2))]
)
def test_a_complete_tensor_gets_tensorlys_fit_in_principal_axes(rng, shape, ranks):
    Z, _ = tensor(rng, shape, [rank + 1 for rank in ranks])
    model = Tucker(ranks, tol=1e-13).fit(Z)
    assert_allclose(
        model.reconstruct(), tensorly.tucker_to_tensor(tucker(Z, list(ranks), tol=1e-14)), atol=1e-3
    )
    assert_allclose(tensorly.tucker_to_tensor((model.core_, model.factors_)), model.reconstruct(), atol=1e-9)
    for mode, factor in enumerate(model.factors_):
        slices = tensorly.unfold(model.core_, mode)
        assert_allclose(factor.T @ factor, np.eye(ranks[mode]), atol=1e-9)
        assert_allclose(slices @ slices.T, np.diag(np.sort(np.square(slices).sum(1))[::-1]), atol=1e-6)


def test_real_growth_curves_give_the_published_share(data_dir):
    Z = np.load(data_dir / "decompositions/girls.npz")["Z"]
    assert Tucker((3, 3, 2)).fit(Z).explained_variance_ == pytest.approx(0.7709, abs=5e-5)


@pytest.mark.parametrize("missing", [0.1, 0.6])
def test_a_fit_with_gaps_is_stationary_and_fills_them(rng, missing):
    Z, truth = tensor(rng, missing=missing)
    model = Tucker((4, 3, 2), tol=1e-13).fit(Z)
    objective = model.module_.objective(torch.tensor(Z))
    objective.backward()
    assert objective.item() == pytest.approx(model.objective_)
    assert max(parameter.grad.abs().max() for parameter in model.module_.parameters()) < 0.02
    assert np.linalg.norm(model.impute(Z) - truth) < 0.1 * np.linalg.norm(truth)
    assert_allclose(model.transform(Z), model.scores_, atol=1e-3)
    assert_allclose(model.inverse_transform(model.scores_), model.reconstruct(), atol=1e-9)
    hidden = Tucker((4, 3, 2), tol=1e-13).fit(np.nan_to_num(Z, nan=1e9), ~np.isnan(Z))
    assert_allclose(hidden.core_, model.core_, atol=1e-6)


@pytest.mark.parametrize("missing", [0, 0.4])
def test_the_ranks_are_chosen(rng, missing):
    assert Tucker().fit(tensor(rng, missing=missing)[0]).ranks_ == (4, 3, 2)
    assert Tucker().fit(rng.normal(size=(20, 12, 8))).ranks_ == (1, 1, 1)


def test_heavy_tails_add_no_component(rng):
    truth = tensor(rng, (30, 12, 8))[1]
    model = Tucker().fit(truth + 0.3 * rng.standard_t(2, truth.shape))
    assert model.ranks_[1:] == (3, 2) and model.rank_limits_ is not None


def test_labels_place_the_samples_the_ranks_and_new_entries(rng, tmp_path):
    Z = xr.DataArray(tensor(rng, missing=0.1)[0], {"gene": list("abcdefghijkl")}, ["subject", "gene", "day"])
    expected = Tucker((4, 3, 2)).fit(Z.values)
    turned = Z.transpose("day", "subject", "gene")
    tensorreg.save(Tucker({"gene": 3, "subject": 4, "day": 2}).fit(turned), tmp_path / "model")
    model = tensorreg.load(tmp_path / "model")
    assert model.ranks_ == (2, 4, 3)
    assert_allclose(model.reconstruct(), expected.reconstruct().transpose(2, 0, 1), atol=1e-4)
    assert_allclose(model.transform(Z[:, ::-1]), expected.transform(Z.values), atol=1e-3)
    assert_allclose(model.impute(turned.values), model.impute(turned))
    with pytest.warns(UserWarning, match="too few entries"):
        assert np.isnan(model.transform(Z[:1] * np.nan)).all()


@pytest.mark.parametrize("value", [0, 1e-8, 1e8])
def test_constant_tensors_and_ranks_that_cannot_be_reached(value):
    Z = np.full((5, 1, 3), value, np.float32)
    with pytest.warns(UserWarning, match=r"lowered to \(3, 1, 3\)"):
        model = Tucker(4).fit(Z)
    assert_allclose(model.inverse_transform(model.transform(Z)), Z, rtol=1e-4)
    assert Tucker().fit(Z).ranks_ == (1, 1, 1)


@pytest.mark.parametrize("ranks", [0, 2.5, (2, 2), (2, 2, 0), "auto", {1: 2}])
def test_wrong_ranks_are_refused(ranks):
    with pytest.raises(ValueError, match="ranks"):
        Tucker(ranks).fit(np.ones((4, 3, 3)))

import pytest
import torch
from torch.testing import assert_close

from tensorreg.algebra import cp_to_dense
from tensorreg.nn import GLM


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def test_it_trains_inside_a_network():
    X = torch.randn(300, 12)
    y = X[:, :4].sum(1)
    network = torch.nn.Sequential(torch.nn.Unflatten(1, (3, 4)), GLM((3, 4)))
    optimiser = torch.optim.Adam(network.parameters(), lr=0.05)
    for _ in range(200):
        optimiser.zero_grad()
        (network(X) - y).square().mean().backward()
        optimiser.step()
    assert_close(network[1].coef(), torch.eye(3)[0][:, None].expand(3, 4), atol=0.02, rtol=0)


def test_the_multinomial_objective_is_cross_entropy_plus_the_penalty():
    module = GLM((3, 2), 2, family="multinomial", n_outputs=4, n_covariates=1).to(torch.float64)
    X, Z, y = torch.randn(9, 3, 2).double(), torch.randn(9, 1).double(), torch.arange(9) % 4
    expected = torch.nn.functional.cross_entropy(module(X, Z), y) + 0.1 * sum(
        f.abs().sum() for f in module.factors
    )
    assert_close(module.objective(X, y, Z, alpha=0.1), expected)


def test_its_config_rebuilds_it():
    module = GLM((3, 2), 2, family="gamma", link="inverse", scaled=True)
    copy = GLM(**module.config, initialize=False)
    copy.load_state_dict(module.state_dict())
    X = torch.randn(5, 3, 2)
    assert_close(copy.mean(copy(X)), 1 / module(X))


@pytest.mark.parametrize("shared", [False, True])
def test_several_gaussian_outputs_have_the_summed_squared_error(shared):
    module = GLM((3, 2), 2, n_outputs=4, n_covariates=1, shared_factors=shared, scaled=True).double()
    module.scale.uniform_()
    X, Z, y = torch.randn(9, 3, 2).double(), torch.randn(9, 1).double(), torch.randn(9, 4).double()
    squares = (y - torch.einsum("nab,kab->nk", X, module.coef())).square().sum(1)
    penalty = sum(each.abs().sum() for name, each in module.named_parameters() if "factor" in name)
    assert_close(module.deviance(module(X, Z), y), squares)
    assert_close(module.objective(X, y, Z, alpha=0.1), squares.mean() / 2 + 0.1 * penalty)
    assert_close(cp_to_dense(module.factors_by_output()[2]), module.cp_coef()[2])
    with pytest.raises(ValueError, match="column for each output"):
        module.objective(X, y.T, Z)


@pytest.mark.parametrize("shape", [(5,), (4, 3, 2)])
def test_shared_factors_are_few_trainable_and_rebuilt_by_the_config(shape):
    module = GLM(shape, 3, family="multinomial", n_outputs=50, shared_factors=True)
    assert sum(each.numel() for each in module.parameters()) == 3 * (sum(shape) + 50) + 50
    X = torch.randn(8, *shape)
    module.objective(X, torch.arange(8)).backward()
    assert all(each.grad.any() for each in [*module.factors, module.output_factor])
    copy = GLM(**module.config, initialize=False)
    copy.load_state_dict(module.state_dict())
    assert_close(copy(X), X.flatten(1) @ module.coef().flatten(1).T)

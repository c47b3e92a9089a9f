"""The modules under torch's wrappers, and with targets and weights in other shapes."""

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from tensorreg.nn import DWD, GLM, PARAFAC, SURF, Ridge

SHAPE, N = (4, 3), 6
MODULES = {
    "GLM": lambda: GLM(SHAPE, 2),
    "multinomial": lambda: GLM(SHAPE, 2, family="multinomial", n_outputs=3, shared_factors=True),
    "DWD": lambda: DWD(SHAPE, 2),
    "SURF": lambda: SURF(SHAPE, 2),
    "Ridge": lambda: Ridge(SHAPE),
}
X = torch.randn(N, *SHAPE, generator=torch.Generator().manual_seed(0))
Y = torch.arange(N) % 2.0
WEIGHTS = 1.0 + torch.arange(N)


@pytest.fixture(params=MODULES)
def module(request):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return MODULES[request.param]()


@pytest.fixture
def process_group(tmp_path):
    """It outlives the wrapper, which deadlocks with a worker of gloo if it frees the group itself."""
    dist.init_process_group("gloo", (tmp_path / "store").as_uri(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


def test_it_trains_under_distributed_data_parallel_without_covariates(module, process_group):
    wrapped = DistributedDataParallel(module)
    for _ in range(2):  # the second step finds that the first left a gradient out
        wrapped(X).sum().backward()
    assert_close(module.intercept.grad, torch.full_like(module.intercept, 2 * N))


def compiled(function):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend="eager")


def test_it_compiles_to_one_graph(module):
    options = {"priors": [None, torch.eye(3) + 1]} if isinstance(module, Ridge) else {}

    def both():
        return module(X), module.objective(X, Y, None, WEIGHTS, **options)

    assert_close(compiled(both)(), both())


def test_a_compiled_dwd_still_refuses_other_labels():
    with pytest.raises(RuntimeError, match="y must be"):
        compiled(DWD(SHAPE, initialize=False).objective)(X, Y + 1)


def test_parafac_compiles_to_one_graph_and_ignores_autocast():
    module = PARAFAC(X.shape, 2, alpha=0.1)

    def both():
        return module(), module.objective(X)

    assert_close(compiled(module)(), module())
    assert_close(torch.autocast("cpu")(both)(), both())


def test_autocast_changes_nothing_and_may_feed_it_half_precision(module):
    half = X.bfloat16()
    with torch.autocast("cpu"):
        found = module(X), module(half), module.objective(half, Y)
    assert_close(found, (module(X), module(half.float()), module.objective(half.float(), Y)))


def test_a_column_counts_as_a_vector(module):
    assert_close(
        module.objective(X, Y[:, None], None, WEIGHTS[:, None]), module.objective(X, Y, None, WEIGHTS)
    )


@pytest.mark.parametrize("shape", [(1,), (N, 3), (N + 1,)])
def test_a_shape_that_could_broadcast_is_refused(module, shape):
    with pytest.raises(ValueError, match="y must have one value for each"):
        module.objective(X, torch.ones(shape))
    with pytest.raises(ValueError, match="sample_weight must have one value for each"):
        module.objective(X, Y, None, torch.ones(shape))


def test_transposed_or_short_tables_are_refused():
    module = Ridge(SHAPE, n_outputs=2, n_covariates=2)
    table = torch.ones(N, 2)
    for name, arguments in [("covariates", (table[:1],)), ("offset", (table, table.T))]:
        with pytest.raises(ValueError, match=f"{name} must have shape"):
            module(X, *arguments)
    with pytest.raises(ValueError, match="y must have shape"):
        module.objective(X, table.T, table)

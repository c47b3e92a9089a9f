import pytest

from tensorreg import PARAFAC2, SparseCP, Tucker, plot


@pytest.mark.filterwarnings("ignore::UserWarning")  # noise has no components to converge to
def test_each_decomposition_draws_the_modes_that_its_components_share(rng):
    Z = rng.normal(size=(6, 5, 4))
    fits = [Tucker((3, 2, 2)).fit(Z), PARAFAC2(2).fit(Z), SparseCP(2).fit({"a": Z, "b": Z[..., 0]})]
    assert [len(plot.mode_weights(fit).axes) for fit in fits] == [2 * 3, 2 * 2, 2 * 4]

from importlib import import_module

import numpy as np
import pytest
import torch

from tensorreg.algebra import contract, contract_scaled, finish_contraction, partial_contractions
from tensorreg.runtime.memory import memory_budget
from tensorreg.samples import ResidentSamples

SHAPES = [(5,), (1,), (4, 3), (1, 4), (4, 1), (2, 3, 5), (5, 3, 2), (3, 1, 3), (1, 3, 1), (2, 3, 2, 4)]


def plain(X, vectors, mode):
    """One pattern and one mode at a time."""
    designs = []
    for pattern in zip(*vectors):
        reduced = X.numpy()
        for other in reversed(range(len(pattern))):
            if other != mode:
                reduced = np.tensordot(reduced, pattern[other].numpy(), (other + 1, 0))
        designs.append(reduced.T)
    return np.stack(designs)


def random_case(rng, shape, count):
    # Solvers pass transposed factors, so the patterns are not contiguous.
    vectors = [torch.tensor(rng.normal(size=(size, count))).T for size in shape]
    return torch.tensor(rng.normal(size=(7, *shape))), vectors


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("count", [1, 3, 6])
@pytest.mark.parametrize("budget", ["1MB", 1000])
def test_contract_matches_a_plain_version_and_changes_nothing(rng, shape, count, budget):
    X, vectors = random_case(rng, shape, count)
    copies = [tensor.clone() for tensor in (X, *vectors)]
    for mode in range(len(shape)):
        with memory_budget(budget), torch.device("meta"):
            design = contract(X, vectors, mode)
        assert design[0].is_contiguous()
        assert design.data_ptr() != X.data_ptr()
        np.testing.assert_allclose(design, plain(X, vectors, mode), atol=1e-12)
    assert all(map(torch.equal, (X, *vectors), copies))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_large_designs_are_aligned_and_keep_their_dtype(rng, monkeypatch, dtype):
    monkeypatch.setattr(import_module("tensorreg.algebra.contract"), "_CPU_FRESH_PAGES", 0)
    X, vectors = random_case(rng, (4, 3), 2)
    with torch.device("meta"):
        design = contract(X.to(dtype), [vector.to(dtype) for vector in vectors], 1)
    assert (design.dtype, design.data_ptr() % 64) == (dtype, 0)
    np.testing.assert_allclose(design, plain(X, vectors, 1), atol=1e-5)


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if len(shape) > 1], ids=str)
def test_later_modes_can_share_the_first_contraction(rng, shape):
    X, vectors = random_case(rng, shape, 3)
    part = partial_contractions(X, vectors[0])
    for mode in range(1, len(shape)):
        np.testing.assert_allclose(
            finish_contraction(part, vectors, mode), plain(X, vectors, mode), atol=1e-12
        )


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_scale_applies_to_its_own_run_of_patterns(rng, shape):
    X, vectors = random_case(rng, shape, 6)
    scale = torch.tensor(rng.uniform(0.5, 2, size=(2, *shape)))
    for mode in range(len(shape)):
        expected = np.concatenate(
            [plain(X * scale[0], vectors, mode)[:3], plain(X * scale[1], vectors, mode)[3:]]
        )
        with memory_budget(1000):
            np.testing.assert_allclose(contract_scaled(X, vectors, mode, scale), expected, atol=1e-12)


@pytest.mark.parametrize("share", [0, 0.1, 0.6])
@pytest.mark.parametrize("shape", [(64, 64), (20, 3, 4)], ids=str)
def test_sparse_patterns_and_symmetric_samples_give_the_same_designs(rng, monkeypatch, shape, share):
    monkeypatch.setattr(import_module("tensorreg.algebra.contract"), "_UNCACHED", 0)
    X, vectors = random_case(rng, shape, 3)
    vectors = [(vector * torch.tensor(rng.random(vector.shape) < share)).float() for vector in vectors]
    symmetric = X + X.mT if len(shape) == 2 else X
    for each in (symmetric.float(), torch.cat([symmetric, X[:1]]).float()):
        with torch.device("meta"):
            designs = [ResidentSamples(each).reduce(vectors, mode) for mode in range(len(shape))]
            shared = finish_contraction(partial_contractions(each, vectors[0]), vectors, 1)
        for mode, design in [*enumerate(designs), (1, shared)]:
            np.testing.assert_allclose(design, plain(each, vectors, mode), atol=1e-4)

import warnings
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from tensorreg.algebra import batched, cusolver, eigh, solve_batched


@pytest.mark.parametrize("name", ["pinv", "eigh", "solve_ex"])
def test_a_long_batch_is_solved_in_parts_with_the_same_result(rng, monkeypatch, name):
    monkeypatch.setattr(batched, "LARGEST_BATCH", 4)
    root, solver, sizes = torch.tensor(rng.normal(size=(5, 2, 3, 6))), getattr(torch.linalg, name), []
    operands = [root @ root.mT, *([root[0, :1]] if name == "solve_ex" else [])]
    ours = solve_batched(lambda *parts: sizes.append(len(parts[0])) or solver(*parts), *operands)
    assert sizes == [3, 3, 4]
    assert_close(ours, solver(*operands))


@pytest.mark.cuda
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-3)])
def test_a_gpu_decomposes_a_batch_from_its_lower_triangles(dtype, tolerance):
    roots = torch.randn(2, 3, 70, 50, dtype=dtype, generator=torch.Generator().manual_seed(0))
    matrices = roots @ roots.mT
    with warnings.catch_warnings(action="error"):
        values, vectors = (each.cpu() for each in eigh(matrices.tril().cuda()))
    torch.testing.assert_close(values, torch.linalg.eigvalsh(matrices), atol=tolerance, rtol=0)
    torch.testing.assert_close(vectors * values[..., None, :] @ vectors.mT, matrices, atol=tolerance, rtol=0)


def test_a_batched_solver_that_fails_is_replaced_with_a_warning(monkeypatch):
    monkeypatch.setattr(cusolver, "is_needed", lambda matrices: True)
    monkeypatch.setattr(cusolver, "eigh", mock.Mock(side_effect=OSError("no such library")))
    with pytest.warns(UserWarning, match="one at a time.*no such library"):
        values, _ = eigh(torch.tensor([[[2.0, 1.0], [1.0, 2.0]]]))
    torch.testing.assert_close(values, torch.tensor([[1.0, 3.0]]))


def test_a_batched_solver_that_answers_wrongly_is_refused(monkeypatch):
    def transposed(matrices):
        values, vectors = torch.linalg.eigh(matrices)
        return values, vectors.mT

    monkeypatch.setattr(cusolver, "_decompose", transposed)
    with pytest.raises(OSError, match="wrong decomposition"):
        cusolver.eigh(torch.eye(2)[None])
    monkeypatch.setattr(cusolver, "_decompose", torch.linalg.eigh)
    assert_close(cusolver.eigh(torch.eye(2)[None])[0], torch.ones(1, 2))
    cusolver._check_once.cache_clear()

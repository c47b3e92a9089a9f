import numpy as np
import torch

from tensorreg.runtime.transfer import fetch, send, send_like
from tensorreg.samples import as_samples
from tests.kernels.simulated import simulated_gpu


def test_any_arrays_go_there_and_back_for_one_wait(rng):
    arrays = [
        np.array([True, False, True]),
        rng.normal(size=(3, 2)).astype(np.float32).T,
        np.array(2**60 + 1),
        np.zeros((0, 3)),
        rng.normal(size=5)[::-1],
    ]
    with simulated_gpu() as activity:
        sent = [send(array, torch.device("cuda")) for array in arrays]
        assert all(tensor.is_cuda for tensor in sent)
        *back, column, narrow = fetch(*sent, sent[1][:1, 1], send_like([0.1], sent[1]))
    assert activity.waits.total() == 1
    for ours, theirs in zip([*back, column, narrow], [*arrays, arrays[1][:1, 1], np.float32([0.1])]):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_large_array_goes_up_in_pieces_without_a_wait(rng, monkeypatch):
    monkeypatch.setattr("tensorreg.runtime.transfer._STAGED_BYTES", 2**19)
    X = rng.normal(size=(37, 101, 101))
    with simulated_gpu() as activity:
        samples = as_samples(X, "cuda")
        assert (activity.waits.total(), activity.operations["copy_"]) == (0, 6)
        np.testing.assert_array_equal(fetch(samples.tensor)[0], X)

import numpy as np
import torch

from tensorreg.runtime.transfer import fetch, send, send_like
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

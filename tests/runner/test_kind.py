import numpy as np
import pytest

from experiments.data import Dataset
from experiments.tasks.models import choose_kind


@pytest.mark.parametrize(
    ("y", "kind"),
    [
        (["a", "b", "c"] * 9, "classes"),
        ([True, False] * 9, "classes"),
        ([-1.0, 1.0] * 9, "classes"),
        (list(range(1, 22)) * 7, "classes"),
        ([0] * 50 + [1] * 40 + [2] * 4, "classes"),
        (np.random.default_rng(0).poisson(3, 500), "numbers"),
        (list(range(20, 40)) * 9, "numbers"),
        (list(range(30)), "numbers"),
        ([0.5, 1.5, 2.5] * 9, "numbers"),
    ],
)
def test_the_kind_of_a_target_follows_from_its_values(y, kind):
    known = {"sample_ids": np.arange(len(y)), "mode_names": [], "mode_labels": []}
    assert choose_kind(Dataset(name="", X=np.zeros((len(y), 2)), y=np.array(y), **known), "auto")[0] == kind

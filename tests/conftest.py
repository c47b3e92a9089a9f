import gc
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings

from tests.optional import pytest_make_collect_report as pytest_make_collect_report

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if not torch.cuda.is_available():
        for item in items:
            if "cuda" in item.keywords:
                item.add_marker(pytest.mark.skip(reason="needs a GPU"))


def pytest_collection_finish():
    # Every full collection would walk the million objects that the imports made.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def reference():
    """Loads one of the authors' answers by name."""
    return lambda name: dict(np.load(Path(__file__).parent / "reference" / f"{name}.npz"))


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which the project does not ship."""
    folder = os.environ.get("TENSORREG_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set TENSORREG_DATA to the folder of public data sets")
    return Path(folder)

import os

# Tests run side by side, one to a core. This must precede the first import of NumPy or Aer.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import tests.network_guard  # noqa: F401  # isort: skip

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=7, help="seeds the statistical tests")


@pytest.fixture
def rng(request):
    return np.random.default_rng(request.config.getoption("--seed"))

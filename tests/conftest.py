import os

# Tests run side by side, one to a core. This must precede the first import of NumPy or Aer.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import tests.network_guard  # noqa: F401  # isort: skip

import numpy as np
import pytest
from hypothesis import settings
from qiskit_aer import AerSimulator

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=7, help="seeds the statistical tests")


@pytest.fixture
def rng(request):
    return np.random.default_rng(request.config.getoption("--seed"))


@pytest.fixture(autouse=True)
def seeded_aer(request, monkeypatch):
    """Give each Aer job that has no seed a fresh one from ``--seed``, so that a failure repeats."""
    seeds, run = np.random.default_rng(request.config.getoption("--seed")), AerSimulator.run

    def seeded_run(self, *args, **options):
        if options.get("seed_simulator") is None and self.options.seed_simulator is None:
            options["seed_simulator"] = int(seeds.integers(2**31))
        return run(self, *args, **options)

    monkeypatch.setattr(AerSimulator, "run", seeded_run)

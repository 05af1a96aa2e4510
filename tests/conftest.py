import gc
import os

os.environ.setdefault("MPLBACKEND", "agg")

from pathlib import Path

import pandas as pd
import pytest
import small_study
from hypothesis import settings

import mixedsel

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # Or every full collection would go through all that has been imported.


@pytest.fixture
def sleep():
    return mixedsel.datasets.load("sleepstudy")


@pytest.fixture
def exam():
    return mixedsel.datasets.load("exam")


@pytest.fixture
def d():
    """Twelve groups in a balanced design with the factors a and b, a boolean, and numbers."""
    return pd.read_csv(Path(__file__).parent / "reference" / "data" / "faults.csv")


@pytest.fixture(scope="module")
def rich():
    return small_study.fit("y ~ scale(x1) + bs(x2, df=3) + f + (scale(x1) | g)")

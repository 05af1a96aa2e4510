import os

os.environ.setdefault("MPLBACKEND", "agg")

import pytest
from hypothesis import settings

import mixedsel

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def sleep():
    return mixedsel.datasets.load("sleepstudy")


@pytest.fixture
def exam():
    return mixedsel.datasets.load("exam")

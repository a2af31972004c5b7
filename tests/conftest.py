import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_CUDA)])
def device(request):
    return request.param


@pytest.fixture(params=[{}, {"L": 1000.0, "M": 1.0}], ids=["measured", "paper"])
def correction(request):
    """The options that select each correction."""
    return request.param


@pytest.fixture(params=[{}, {"history_size": 3}], ids=["exact", "limited"])
def storage(request):
    """The options that select each form of H."""
    return request.param


@pytest.fixture
def data():
    if not os.environ.get("SR1_DATA"):
        pytest.skip("SR1_DATA does not name the folder of public data")
    return Path(os.environ["SR1_DATA"])

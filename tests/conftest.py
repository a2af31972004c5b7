import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from torch.utils.checkpoint import DefaultDeviceType

from . import simulated_device

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A GPU where there is one. Otherwise a device that follows CUDA's rules.
SECOND_DEVICE = "cuda" if torch.cuda.is_available() else simulated_device.NAME
NO_DEVICE = pytest.mark.skipif(not SECOND_DEVICE, reason="no CUDA, and torch cannot simulate it")
if simulated_device.NAME:
    DefaultDeviceType.set_device_type("cpu")  # Checkpointing would ask that device for autocast.


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", pytest.param(SECOND_DEVICE, marks=NO_DEVICE)])
def device(request):
    needs = request.node.get_closest_marker("needs_a_real_device")
    if needs and request.param == simulated_device.NAME:
        pytest.skip(f"the simulated device has no {needs.args[0]}")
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

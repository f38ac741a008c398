import gc
import os

import pytest
import torch
from hypothesis import settings

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # before anything imports Triton
torch.set_num_threads(1)  # the tests are small, and run side by side
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """Tracing makes millions of objects, and each collection would walk all imported modules."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(
    params=["cpu", *[pytest.param("cuda", marks=pytest.mark.gpu)] * torch.cuda.is_available()]
)
def device(request):
    return torch.device(request.param)


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    """An empty working folder, and a seed that no other test feels."""
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield

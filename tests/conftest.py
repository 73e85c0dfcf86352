import gc
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # Tests run side by side.
# Returning memory to the system is slow, and so is searching torch's objects for cycles.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LRAN_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def short_search(monkeypatch):
    from support import shorten_search

    shorten_search(monkeypatch)


@pytest.fixture
def no_figures(monkeypatch):
    """For tests that never look at a report's pictures, which are most of a short run's time."""
    monkeypatch.setattr("lran_lightning.report.sections.Report._render", lambda *_: "<figure>")

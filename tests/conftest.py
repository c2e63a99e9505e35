import pytest
from hypothesis import settings

from sparsebox.linalg import mkl

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def without_mkl(monkeypatch):
    monkeypatch.setattr(mkl, "library", lambda: None)

import pytest
from hypothesis import Phase, settings

from sparsebox.linalg import mkl

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    phases=[Phase.generate],
)
settings.load_profile("seeded")


@pytest.fixture
def without_mkl(monkeypatch):
    monkeypatch.setattr(mkl, "library", lambda: None)

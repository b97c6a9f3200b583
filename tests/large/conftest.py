import pytest

from jaxest.large import priors
from jaxest.model import matrices, prepare


@pytest.fixture
def sparse_from_20(monkeypatch):
    """Matrices stay sparse from a size at which the dense engine can still check the answers."""
    for module in (matrices, prepare, priors):
        monkeypatch.setattr(module, "ALWAYS_DENSE", 20)

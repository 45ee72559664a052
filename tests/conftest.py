import pytest

from robustkf import _builds


@pytest.fixture(params=list(_builds.available))
def build(request, monkeypatch):
    """Run a test once on each build of the core that this processor can run."""
    monkeypatch.setattr(_builds, "forced", request.param)
    return request.param

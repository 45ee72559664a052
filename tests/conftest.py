import signal

import pytest

from robustkf._engine import builds


@pytest.fixture(params=list(builds.available))
def build(request, monkeypatch):
    """Run a test once on each build of the core that this processor can run."""
    monkeypatch.setattr(builds, "forced", request.param)
    return request.param


@pytest.fixture
def ctrl_c():
    """Let SIGINT raise KeyboardInterrupt. A process started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)

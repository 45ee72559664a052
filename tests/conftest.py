import io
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


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command on `content`; returns the table that it wrote, or else its message.

    Afterwards `said` is its standard error, and `wrote` its standard output.
    """
    import pandas as pd

    from robustkf._cli import main

    monkeypatch.chdir(tmp_path)

    def run(content, command="clean", *options):
        if content is not None:
            (tmp_path / "in").write_bytes(content.encode() if isinstance(content, str) else content)
        before, status = {*tmp_path.iterdir()}, main([command, "in", *options])
        run.wrote, run.said = capsys.readouterr()
        if status:
            assert not run.wrote and {*tmp_path.iterdir()} == before
            return run.said
        return pd.read_csv(io.StringIO(run.wrote)) if run.wrote else None

    return run

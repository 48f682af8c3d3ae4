import shlex

import pytest

from ccqns_experiments.cli import main


@pytest.fixture
def ccqns(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and gives its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ccqns_experiments.storage.results.write_report", lambda *_, **__: None)

    def call(line):
        return main(shlex.split(line.strip().removeprefix("ccqns"))), "".join(capsys.readouterr())

    return call

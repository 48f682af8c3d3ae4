import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from ccqns_experiments.cli.app import app


@pytest.fixture(scope="session")
def sets():
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "series_sets.py")))


@pytest.fixture
def ccqns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, [str(word) for word in words])


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("ccqns_experiments.report.series.series_plots", lambda _: [])

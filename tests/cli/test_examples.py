import runpy
import sys
from pathlib import Path

import pytest
from qcodes.instrument import Instrument
from qcodes.station import Station

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.py"))


@pytest.fixture(autouse=True)
def as_if_the_process_ended(monkeypatch):
    monkeypatch.setattr(Station, "default", None)
    yield
    Instrument.close_all()


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_the_example_runs_and_prints_numbers(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    words = capsys.readouterr().out.lower().split()
    assert any(word[0].isdigit() for word in words)
    assert "nan" not in words

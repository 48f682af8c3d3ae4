import json
import shutil
from dataclasses import dataclass

import pytest

from ccqns_experiments.cli import main
from ccqns_lab import paper_sequences, write_sequences

SMOOTH_DEVICE = '[[noise]]\nkind = "lorentzian"\nlevel_per_s = 1e5\ncutoff_hz = 2e6\n'


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    def refused(self, cause):
        """Exit 2, and one line that gives the cause."""
        return self.code == 2 and cause in self.err and self.err.count("\n") == 1


@pytest.fixture
def ccqns(capsys, tmp_path, monkeypatch):
    """Runs a command line in a folder that holds sequences.csv and smooth.toml."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CCQNS_TRACEBACK", raising=False)
    write_sequences("sequences.csv", paper_sequences())
    (tmp_path / "smooth.toml").write_text(SMOOTH_DEVICE)

    def call(line, *more):
        return Outcome(main([*line.split(), *map(str, more)]), *capsys.readouterr())

    return call


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than all else in a small job."""
    monkeypatch.setattr("ccqns_experiments.storage.results.write_report", lambda *_, **__: None)


@pytest.fixture(scope="session")
def summary():
    return lambda folder: json.loads((folder / "summary.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="session")
def main_job(tmp_path_factory):
    """The folder of `ccqns run gaussian-line`, at a tenth of its shots."""
    folder = tmp_path_factory.mktemp("main_job")
    assert main(["run", "gaussian-line", "--shots", "1e4", "--seed", "1", "--out", str(folder)]) == 0
    return folder


@pytest.fixture
def run_folder(main_job, tmp_path):
    """A copy of that folder, named `run`."""
    return shutil.copytree(main_job, tmp_path / "run")

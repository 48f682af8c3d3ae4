import shutil

import pytest


@pytest.fixture
def stored(request, tmp_path, monkeypatch):
    """Works in a copy of the test module's `RELEASE`."""
    monkeypatch.chdir(shutil.copytree(request.module.RELEASE, tmp_path / "stored"))
    monkeypatch.setattr("ccqns_experiments.storage.results.write_report", lambda *_, **__: None)

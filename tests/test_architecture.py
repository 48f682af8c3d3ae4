"""What importing the packages loads and offers. import-linter holds who may import whom."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("ccqns_lab", "ccqns_sim", "ccqns_drivers", "ccqns_experiments")


def test_the_numerics_load_neither_qiskit_nor_qcodes():
    program = "import sys; from ccqns_lab import *; sys.exit(bool({'qiskit', 'qcodes'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_loads_and_the_manual_takes_its_package(package):
    module = importlib.import_module(package)
    assert [name for name in module.__all__ if getattr(module, name) is None] == []
    assert f".. automodule:: {package}\n   :members:\n" in (ROOT / "docs/api.md").read_text(encoding="utf-8")

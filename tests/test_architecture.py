"""Who may import whom."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = {
    "ccqns_lab": "ccqns_lab",
    "ccqns_sim": "sim_backend/ccqns_sim",
    "ccqns_drivers": "drivers/ccqns_drivers",
    "ccqns_experiments": "experiments/ccqns_experiments",
}


def imports_by_file(package):
    """The top-level names that each file imports, inside functions too."""
    folder, found = ROOT / FOLDERS[package], {}
    for path in folder.rglob("*.py"):
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                names.add(node.module)
        found[path.relative_to(folder).as_posix()] = {name.partition(".")[0] for name in names}
    assert found
    return found


@pytest.mark.parametrize("package", FOLDERS)
def test_only_the_command_line_joins_the_packages(package):
    others = set(FOLDERS) - {package, "ccqns_lab"}
    joining = [name for name, imported in imports_by_file(package).items() if imported & others]
    assert [
        name for name in joining if not (package == "ccqns_experiments" and name.startswith("cli/"))
    ] == []


def test_only_the_instruction_and_the_backend_base_bring_qiskit_into_the_physics():
    files = imports_by_file("ccqns_lab")
    assert {
        name
        for name, imported in files.items()
        if any(each.startswith(("qiskit", "qcodes")) for each in imported)
    } == {"io/circuits.py", "io/backend.py"}


def test_the_numerics_load_neither_qiskit_nor_qcodes():
    program = "import sys; from ccqns_lab import *; sys.exit(bool({'qiskit', 'qcodes'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("package", FOLDERS)
def test_every_public_name_loads_and_is_in_the_manual(package):
    module, manual = importlib.import_module(package), (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [
        name for name in module.__all__ if getattr(module, name) is None or f"`{name}" not in manual
    ] == []

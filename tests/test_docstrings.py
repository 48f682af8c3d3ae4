"""The examples in the public docstrings run, and give what they show."""

import doctest
import importlib
import inspect

import pytest

PACKAGES = ("ccqns_lab", "ccqns_sim", "ccqns_drivers", "ccqns_experiments")
NAMES = [(package, name) for package in PACKAGES for name in importlib.import_module(package).__all__]


@pytest.mark.parametrize(("package", "name"), NAMES)
def test_examples(package, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value = getattr(importlib.import_module(package), name)
    examples = [each for each in doctest.DocTestFinder().find(value, name) if each.examples]
    assert inspect.getdoc(value)
    assert examples or inspect.isclass(value), "A public function needs an example."
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert [each.name for each in examples if runner.run(each).failed] == []

"""Every name, argument and flag that a release offered still takes the same calls."""

import json
import runpy
from pathlib import Path

import pytest

RELEASED = {
    path.parent.name: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parents[1].glob("data/release_*/interface.json"))
}


@pytest.fixture(scope="module")
def interface():
    return runpy.run_path(str(Path(__file__).with_name("interface.py")))["describe"]()


def offered(kind):
    return [(release, name) for release, own in RELEASED.items() for name in own[kind]]


def assert_takes_the_same_calls(released, now):
    """Old arguments keep their names, places and defaults, and new ones are optional."""
    by_place = [name for name, kind, _ in released if kind != "KEYWORD_ONLY"]
    assert [name for name, *_ in now[: len(by_place)]] == by_place
    kinds, defaults = ({each[0]: each[column] for each in now} for column in (1, 2))
    for name, kind, default in released:
        assert kinds[name] == kind
        assert default in ("required", defaults.pop(name))
    assert "required" not in defaults.values()


@pytest.mark.parametrize(("release", "name"), offered("names"))
def test_each_name_takes_the_same_calls(interface, release, name):
    released, now = RELEASED[release]["names"][name], interface["names"][name]
    assert_takes_the_same_calls(released.get("arguments", []), now.get("arguments", []))
    for member, arguments in released.get("members", {}).items():
        if f"{name}.{member}" not in PRIVATE_MEMBERS:
            assert_takes_the_same_calls(arguments or [], now["members"][member] or [])


# NoiseModel's docstring said that its fields are no part of the API, and the manual listed none of these.
PRIVATE_MEMBERS = {f"ccqns_lab.NoiseModel.{member}" for member in ("form", "values", "cells")}


@pytest.mark.parametrize(("release", "command"), offered("commands"))
def test_each_command_takes_the_same_flags(interface, release, command):
    flags = dict(interface["commands"][command])
    for name, released in RELEASED[release]["commands"][command].items():
        now = flags.pop(name)
        assert now["default"] == released["default"]
        assert now["required"] <= released["required"]
        assert now["multiple"] >= released["multiple"]
        assert set(now["choices"]) >= set(released["choices"])
    assert not any(each["required"] for each in flags.values())

"""The manual's code runs and finds what its text says, and its links lead somewhere."""

import json
import re
import runpy
import tomllib
from math import tau
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from ruamel.yaml import YAML

from ccqns_lab import cycle_filter, read_model
from ccqns_sim import Device, bundled_device, load_device

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
runner = runpy.run_path(str(ROOT / "docs/pages.py"))


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def assert_spectrum(folder, device, low_hz, high_hz):
    omega = tau * np.geomspace(low_hz, high_hz, 30)
    assert summary(folder)["status"] == "converged"
    assert np.median(np.abs(read_model(folder).spectrum(omega).real / device.spectrum(omega).real - 1)) < 0.1


def finds_the_line(names, _):
    assert names["result"].lines[0].center.value / tau == pytest.approx(3.646e6, rel=0.01)


def finds_t2(names, _):
    t2 = names["analyze_decay"](names["points"]).estimates["t2_echo_s"]
    assert t2.value == pytest.approx(20e-6, rel=0.02)


def finds_the_flux_noise(_, folder):
    assert_spectrum(folder / "qubit", bundled_device("flux-transmon"), 1e5, 5e6)
    found = summary(folder / "qubit")
    assert [line["center_hz"] for line in found["lines"]] == pytest.approx([6.2e5], rel=0.01)
    assert {band["kind"] for band in found["bands"]} >= {"measured", "gap"}


def finds_the_photons_and_their_cure(_, folder):
    found = json.loads((folder / "before/diagnosis.json").read_text(encoding="utf-8"))["sources"]
    (photons,) = (source["estimates"]["photon_number"] for source in found if source["kind"] == "photons")
    # The device's Lorentzian has the level 2χ²n̄(n̄ + 1)/κ.
    assert 2 * (tau * 2.5e4) ** 2 * photons * (photons + 1) / (tau * 3e5) == pytest.approx(3000, rel=0.15)
    assert json.loads((folder / "change/comparison.json").read_text(encoding="utf-8"))["changed"]


def finds_the_cutoff_and_t1(names, folder):
    assert summary(folder / "result")["status"] == "converged"
    assert summary(folder / "result")["estimates"]["t1_s"] == pytest.approx(400e-6, rel=0.05)
    assert names["cutoff"].value / tau == pytest.approx(47.7e3, rel=0.05)


def finds_the_noise_with_gates(names, folder):
    assert_spectrum(folder / "chip", load_device(folder / "chip.toml"), 1e5, 1e6)
    assert len(names["jobs"]) == len({train.name.partition("_")[0] for train in names["trains"]})


def finds_the_toy_stacks_noise(_, folder):
    lines = (folder / "mylab.py").read_text(encoding="utf-8").splitlines()
    assert len(lines) < 20
    assert_spectrum(
        folder / "toy", Device(noise=[{"kind": "lorentzian", "level_per_s": 1e5, "cutoff_hz": 5e5}]), 2e5, 2e6
    )
    found = summary(folder / "toy")["estimates"]
    assert found["t1_s"] == pytest.approx(30e-6, rel=0.05)
    assert 50 < found["qubit_seconds"] <= 60


def makes_the_papers_figures(names, _):
    first, second, last = (each.chi for each in names["after"].iterations)
    assert second > first > 0.1
    assert last < 0.003
    commutator = names["quantum"].spectrum("re_s_minus", "comb")
    assert relative_error(commutator.value, names["s_minus"](commutator.omega).real) < 0.1
    for word in ("zzz", "xzz"):
        real, imaginary = (names["third"].spectrum(f"{part}_s_{word}") for part in ("re", "im"))
        assert relative_error(real.value + 1j * imaginary.value, names[f"s_{word}"](*real.omega.T)) < 0.15
    # G as docs/theory.md defines it.
    trains = {each.name: each for each in names["nine"]}
    for matrix in names["before"].matrices:
        k = np.array(matrix.points, dtype=float)
        for train, row in zip(map(trains.get, matrix.sequences), matrix.values, strict=True):
            x, _, z = cycle_filter(train, k * train.fundamental)
            product = z * (z if matrix.label == "G_zz" else x).conj()
            g = 2 * train.repetitions / train.cycle * np.where(k > 0, 2, 1) * product
            assert row == pytest.approx(g.imag if matrix.label.startswith("Im") else g.real, abs=1e-9)


def finds_the_noise_on_x(names, _):
    assert names["result"].model.spectrum(tau * 1e6, "x").real == pytest.approx(1e4, rel=0.1)
    assert 0 < names["result"].spectrum("re_s_yy").upper.min() < 1e4


def finds_the_shared_noise(names, _):
    assert names["result"].spectrum("re_s_01").value[0] == pytest.approx(-2.5e4, rel=0.1)


def finds_the_pump(names, _):
    assert names["result"].estimates["pump_center"].value / tau == pytest.approx(2.1e6, rel=0.01)
    assert names["result"].lines == ()
    assert (
        names["analyze"](names["paper_sequences"](), names["counts"], names["options"]).status == "needs_more"
    )


FINDINGS = {
    "docs/extending.md": finds_the_pump,
    "docs/axes.md": finds_the_noise_on_x,
    "docs/cross.md": finds_the_shared_noise,
    "README.md": finds_the_line,
    "docs/importing.md": finds_t2,
    "docs/own-data.md": finds_the_line,
    "docs/running.md": finds_the_line,
    "docs/tutorials/sources.md": finds_the_photons_and_their_cure,
    "docs/tutorials/auto.md": finds_the_flux_noise,
    "docs/tutorials/decays.md": finds_the_cutoff_and_t1,
    "docs/tutorials/function.md": finds_the_toy_stacks_noise,
    "docs/tutorials/gates.md": finds_the_noise_with_gates,
    "docs/tutorials/paper.md": makes_the_papers_figures,
}
WITH_CODE = {name for name, page in PAGES.items() if "```python" in page.read_text(encoding="utf-8")}


@pytest.mark.parametrize("name", sorted(WITH_CODE | FINDINGS.keys()))
def test_the_page_runs_and_finds_what_it_says(name, tmp_path):
    plt.switch_backend("agg")
    names, _ = runner["run"](PAGES[name], tmp_path)
    plt.close("all")
    assert [each for each in runner["pictures"](PAGES[name]) if not (tmp_path / each).exists()] == []
    if name in FINDINGS:
        FINDINGS[name](names, tmp_path)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_files_that_the_papers_equations_are_mapped_to_exist():
    files = re.findall(r"`(\w+/\w+\.py)`", PAGES["docs/tutorials/paper.md"].read_text(encoding="utf-8"))
    assert files
    assert [each for each in files if not (ROOT / "ccqns_lab" / each).exists()] == []


def test_the_citation_names_this_release():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert YAML(typ="safe").load(ROOT / "CITATION.cff")["version"] == project["version"]

"""Sources are named and measured on decays whose dynamics share no code with the fit."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ccqns_lab import AnalysisOptions, DecayPoint, InputError, diagnose
from ccqns_lab.core.records import Estimate, Line
from ccqns_lab.forward.decays import DecayResponse
from ccqns_lab.io.facts import Facts, as_facts
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.sources import Photons
from ccqns_lab.targets.source_units import causes_of, doubts_of_line

exact = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/exact_counts.py"))
Jumps, Qubit = exact["Jumps"], exact["Qubit"]
TAU, T1 = 2 * np.pi, 100e-6
RESONATOR = {"resonator_linewidth_hz": 1e6, "dispersive_shift_hz": 2e6, "resonator_hz": 7e9}


def cpmg(pulses, total, width=1e-13):
    """The steps of one cycle, with a cosine pulse, and how often it is played."""
    parts, gap = np.linspace(0, 1, 9), (total / pulses - width) / 2
    turns = np.pi * np.diff(parts - np.sin(TAU * parts) / TAU)
    return np.array([gap, *[width / 8] * 8, gap]), np.pad(turns, 1), pulses


def decays(qubit, longest):
    random, points = np.random.default_rng(0), []
    for pulses in (1, 4, 16, 64, 256):
        for total in np.linspace(0.05, 1, 12) * longest:
            left = qubit.dephased(*cpmg(pulses, total)).real * np.exp(-total / (2 * T1))
            points.append(DecayPoint(pulses, total, left + 0.003 * random.standard_normal(), 0.003))
    return {"decays": points, "options": AnalysisOptions(t1=T1)}


@pytest.fixture(scope="module")
def photons():
    return decays(Qubit(white=2e3, jumps=[Jumps.photons(0.005, TAU * 1e6, TAU * 2e6)]), 80e-6)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.01, 2), st.floats(0.2, 3), st.sampled_from([1, 2, 5, 32]))
def test_photons_decay_as_their_birth_and_death_process(strength, ratio, pulses):
    source, values = Photons(50e-6), np.array([strength, np.log(6e6), np.log(6e6 * ratio)])
    truth = Jumps.photons(*source.parameters(values)).factor(*cpmg(pulses, 10e-6), 1)
    found = source.exact_coherence(values, np.array([pulses]), np.array([10e-6]))
    assert found[0] == pytest.approx(truth, abs=2e-3)


def test_photons_under_wide_pulses_and_a_spin_lock():
    source, values = Photons(50e-6), np.array([1.0, np.log(1e7), np.log(2e7)])
    jumps, noise = Jumps.photons(*source.parameters(values)), Noise.of().with_component(source, values)
    points = [
        DecayPoint(256, 40e-6, 1.0, pulse_width=40e-9),
        DecayPoint(0, 40e-6, 1.0, family="spin_lock", rabi=1e7),
    ]
    found = DecayResponse(points, FrequencyBins.covering(TAU / 40e-6, 2e8)).coherence(noise)[0]
    locked = jumps.factor(np.array([40e-6]), np.array([400.0]), 1, 1)
    assert np.log(found) == pytest.approx(
        np.log([jumps.factor(*cpmg(256, 40e-6, 40e-9), 1), locked]), rel=0.05
    )


def test_the_photon_number_is_not_the_gaussian_one(photons):
    """That would be 5 times too low."""
    found = diagnose(**photons, facts=RESONATOR)
    first = found.sources[0]
    assert [source.kind for source in found.sources[:3]] == ["photons", "relaxation", "white"]
    assert first.estimates["photon_number"].value == pytest.approx(0.005, rel=0.1)
    assert first.estimates["photon_temperature_k"].value == pytest.approx(0.336 / np.log(201), rel=0.03)
    assert first.t2_without.value == pytest.approx(1 / (2 * 2e3 + 0.5 / T1), rel=0.15)
    assert sum(source.share.value for source in found.sources) == pytest.approx(1, abs=0.01)
    assert not any("fact" in warning for warning in found.warnings)


def test_a_linewidth_in_rad_per_s_is_named(photons):
    found = diagnose(**photons, facts=RESONATOR | {"resonator_linewidth_hz": TAU * 1e6})
    assert any("resonator_linewidth_hz = 6.28319e+06" in warning for warning in found.warnings)
    assert "photons" in (found.sources[0].kind, *found.sources[0].alike)


def test_without_facts_a_lorentzian_has_both_names():
    first = diagnose(**decays(Qubit(modes=[(3e10, 5e6)]), 80e-6)).sources[0]
    assert {first.kind, *first.alike} == {"photons", "fluctuator"}
    assert "photon_number" not in first.estimates


def test_flux_noise_is_that_of_the_echos_gaussian_decay_and_absent_photons_are_bounded():
    slope, root = 1e9, 3e-6
    qubit = Qubit(modes=exact["one_over_f"](TAU * (np.pi * slope * root) ** 2, 1, 1e11))
    assert -np.log(qubit.echo(5e-5)) == pytest.approx((TAU * slope * root * 5e-5) ** 2 * np.log(2), rel=0.01)
    found = diagnose(**decays(qubit, 150e-6), facts=RESONATOR | {"flux_slope_hz": -slope})
    assert [source.kind for source in found.sources if source.kind != "unexplained"] == [
        "one_over_f",
        "relaxation",
    ]
    assert found.sources[0].estimates["flux_noise_uphi0"].value == pytest.approx(3, rel=0.03)
    assert 0 < found.upper_bounds["photon_number"] < 1e-3


def line_at(hertz):
    return Line(Estimate(TAU * hertz, TAU * hertz / 1000), *[Estimate(1.0, 0.1)] * 3)


@pytest.mark.parametrize(
    ("hertz", "facts", "cause", "doubt"),
    [
        (150, {}, ("mains", "3 × 50 Hz"), ""),
        (150, {"mains_hz": 60}, ("line", ""), "mains_hz"),
        (6e5, {}, ("line", ""), ""),
        (428e3, {"field_gauss": 400}, ("nuclear_spins", "¹³C"), ""),
        (428e3, {"field_gauss": 40}, ("line", ""), "field_gauss"),
    ],
)
def test_a_lines_frequency_names_its_cause(hertz, facts, cause, doubt):
    assert causes_of(line_at(hertz), Facts(**facts))[0] == cause
    assert doubt in " ".join(doubts_of_line(line_at(hertz), Facts(**facts)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("flux_slop_hz = 1e9", "flux_slope_hz"),
        ("resonator_ghz = 7", "resonator_hz"),
        ("resonator_hz = 7.2", "resonator_hz.*7.2e9"),
        ("dispersive_shift_hz = 0.8", "dispersive_shift_hz.*unit is Hz"),
        ("field_gauss = 0.04", "field_gauss.*tesla"),
        ("qubit_hz = '5 GHz'", "qubit_hz"),
    ],
)
def test_a_misspelt_fact_or_a_wrong_unit_is_named(tmp_path, text, cause):
    (tmp_path / "facts.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        as_facts(tmp_path / "facts.toml")

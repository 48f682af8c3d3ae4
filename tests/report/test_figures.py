"""What the plots hold, read back from their axes."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.path import Path

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.records import Diagnostic, Series, Spectrum
from ccqns_lab.design.result import Design
from ccqns_lab.io.sequences import paper_sequences
from ccqns_lab.plot.bispectrum import DOMAIN_CORNERS, unfolded
from ccqns_lab.plot.canvas import png
from ccqns_lab.plot.figures import design_figure, result_figures, result_plots
from ccqns_lab.results.result import Result
from ccqns_lab.theory.domains import principal_domain

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

MHZ = 2e6 * np.pi


def bispectrum(quantity, function=lambda first, second: first + 2.0):
    points = principal_domain(quantity[-3:], 4).points
    return Spectrum(quantity, "comb", MHZ * points, function(*points.T), np.ones(len(points)))


def holding(**fields):
    return Result(target="psd", status="converged", **fields)


def test_the_spectrum_is_drawn_in_hertz_with_its_convention(result):
    axes = result_plots(result, (), truth=lambda omega: 3e4 + 0j * omega)[0].figure().axes[0]
    assert axes.get_xlabel().endswith("(MHz)")
    assert "(10⁵/s)\ntwo-sided, of $B$" in axes.get_ylabel()
    assert axes.yaxis.get_major_formatter()(5e4, 0) == "0.5"
    legend = [text.get_text() for text in axes.get_legend().get_texts()]
    assert legend == ["Continuous, 95%", "Comb", "Kramers–Kronig", "True", "Not resolved"]
    comb, _, (bars,) = axes.containers[0].lines
    assert comb.get_xydata()[2] == pytest.approx([2, 5e4])
    assert bars.get_segments()[2][:, 1] == pytest.approx([4.8e4, 5.2e4])
    assert axes.patches[0].get_x() == pytest.approx(5.95)


def test_a_quantum_result_has_four_panels_and_a_bispectrum_its_maps(result):
    minus = [replace(each, quantity=each.quantity.replace("plus", "minus")) for each in result.spectra]
    figures = result_figures(holding(spectra=(bispectrum("re_s_xzz"), *minus, *result.spectra)))
    assert list(figures) == [
        "re_s_plus",
        "im_s_plus",
        "re_s_minus",
        "im_s_minus",
        "re_s_xzz",
        "re_s_xzz_values",
    ]
    assert figures["re_s_xzz"].axes[0].patches[-1].get_xy()[1] == pytest.approx([3, -1.5])


@pytest.mark.parametrize("word", ["zzz", "xzz"])
def test_the_drawn_domain_holds_the_principal_points_and_its_share_of_the_band(word):
    corners = DOMAIN_CORNERS[word]
    outline = Path(np.vstack([corners, corners[:1]]), closed=True)
    assert outline.contains_points(principal_domain(word, 7).points / 6, radius=1e-6).all()
    x, y = corners.T
    area = (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
    assert area == pytest.approx(3 / {"zzz": 12, "xzz": 4}[word])


@pytest.mark.parametrize(
    ("quantity", "function"),
    [
        ("re_s_zzz", lambda a, b: a**2 + b**2 + (a + b) ** 2),
        ("im_s_zzz", lambda a, b: a * b * (a + b)),
        ("im_s_xzz", lambda a, b: a + a * b * (a + b)),
    ],
)
def test_a_map_unfolds_a_symmetric_function_over_the_whole_band(quantity, function):
    points, values = unfolded(bispectrum(quantity, function))
    lattice = np.round(points / MHZ)
    assert len(np.unique(lattice + 0.0, axis=0)) == 37
    assert values == pytest.approx(function(*lattice.T))


def test_many_long_trains_become_maps_that_miss_no_pulse_or_tooth():
    # An echo with pulses a millionth of its cycle wide, whose filter peaks at the first harmonic.
    pulses = tuple(Pulse(centre, np.pi, 1e-9) for centre in (0.25e-3, 0.75e-3))
    sequences = [PulseSequence(f"b{index}", 1e-3, 50_000, pulses) for index in range(30)]
    figures = result_figures(holding(), sequences)
    drive = figures["pulses"].axes[0].images[0].get_array()
    assert drive.shape[0] == 30
    assert drive.mean(axis=1).tolist() == pytest.approx([1.0] * 30)  # A turn a cycle is 1 kHz.
    filters = figures["filters"].axes[0].images[0]
    frequencies = np.linspace(*filters.get_extent()[:2], filters.get_array().shape[1])
    assert frequencies[filters.get_array()[0].argmax()] == pytest.approx(1.0, abs=0.02)


def test_two_narrow_windows_of_points_get_a_panel_each():
    x = np.concatenate([np.linspace(3, 3.2, 15), np.linspace(6, 6.2, 15)])
    decay = Diagnostic("decay", "Decays", "x", "y", (Series("a", x, x), Series("a", x, x, curve=True)))
    figures = result_figures(holding(diagnostics=(decay,)))
    assert [figure.axes[0].get_xlim() for figure in figures.values()] == [
        pytest.approx((3, 3.2), abs=0.02),
        pytest.approx((6, 6.2), abs=0.02),
    ]


@pytest.mark.parametrize(("value", "stderr"), [(0.0, 0.0), (1.0, np.inf), (-1e30, np.nan)])
def test_degenerate_results_are_still_drawn(value, stderr):
    def flat(quantity, estimator, omega):
        return Spectrum(quantity, estimator, omega, np.full(1, value), np.full(1, stderr), np.zeros(1, bool))

    spectra = (flat("re_s_plus", "continuous", np.zeros(1)), flat("re_s_zzz", "comb", np.zeros((1, 2))))
    figures = result_figures(holding(spectra=spectra), [PulseSequence("free", 1e-6)])
    assert [png(figure)[:4] for figure in figures.values()] == [b"\x89PNG"] * 5


def test_the_design_sheet_shows_leakage_and_expected_errors(result):
    sequences, leakage = tuple(paper_sequences()[:2]), np.array([0.8, 0.04])
    design = Design(
        target="psd",
        sequences=sequences,
        figures={},
        matrices=(),
        leakage=leakage,
        expected=result.spectra[:1],
    )
    *_, leaks, errors = design_figure(design).axes
    assert [bar.get_width() for bar in leaks.patches] == pytest.approx([80, 4])
    assert errors.lines[0].get_xydata()[3] == pytest.approx([3, 2e3])

"""Decays made in the time domain, with no filter function, and real ones where they are at hand."""

from dataclasses import replace

import lmfit
import numpy as np
import pytest

from ccqns_lab import DecayPoint, InputError, analyze_decay, fit_decay_model

RATE, LEVEL = 3e5, 6e4
CENTER, HALF_WIDTH, HEIGHT = 2 * np.pi * 900e3, 2 * np.pi * 15e3, 8e4


def exact_decay(pulses, total, with_line=True):
    """2∫∫y(t)y(t')C(t − t') for C a sum of Re[v·exp(−z|τ|)], summed over the train's edges."""
    edges = np.concatenate([[0], (np.arange(pulses) + 0.5) * total / max(pulses, 1), [total]])
    jumps = np.diff((-1.0) ** np.arange(pulses + 1), prepend=0, append=0)
    lags = np.abs(edges[:, None] - edges)
    terms = [(LEVEL * RATE / 2, RATE), (with_line * HEIGHT * HALF_WIDTH, HALF_WIDTH + 1j * CENTER)]
    return sum((-2 * v / z**2 * jumps @ (np.exp(-z * lags) + z * lags) @ jumps).real for v, z in terms)


def measure(seed, *, with_line=True, stderr=0.01):
    noise = np.random.default_rng(seed)
    return [
        DecayPoint(
            pulses,
            total,
            0.4 * np.exp(-exact_decay(pulses, total, with_line)) + noise.normal(0, 0.004),
            stderr,
        )
        for pulses in (0, 1, 4, 16, 32)
        for total in np.linspace(0.5e-6, 15e-6 * (1 + pulses) ** 0.4, 80)
    ]


@pytest.mark.parametrize("stderr", [0.004, None])
def test_a_line_and_the_contrast_are_found_with_or_without_error_bars(stderr):
    result = analyze_decay(measure(1, stderr=stderr))
    (line,) = result.lines
    assert result.status == "converged"
    assert line.shape == "lorentzian"
    assert line.center.value == pytest.approx(CENTER, abs=4 * line.center.stderr)
    assert line.fwhm.value == pytest.approx(2 * HALF_WIDTH, rel=0.1)
    assert result.estimates["contrast"].value == pytest.approx(0.4, rel=0.01)
    assert result.model.spectrum([RATE]).real == pytest.approx(LEVEL / 2, rel=0.05)


def test_a_smooth_spectrum_has_no_line_and_gives_its_t2():
    result = analyze_decay(measure(2, with_line=False, stderr=0.004))
    assert result.lines == ()
    for pulses in (0, 1, 8):
        t2 = result.model.t2(pulses)
        assert exact_decay(pulses, t2.value, with_line=False) == pytest.approx(1, rel=0.03)
        assert 0 < t2.stderr < 0.02 * t2.value


def test_curves_that_no_spectrum_explains_are_called_inconsistent():
    """The same echo twice, once with times that are half as long again."""
    noise, times = np.random.default_rng(3), np.linspace(1e-6, 60e-6, 60)
    points = [
        DecayPoint(1, stretch * t, np.exp(-exact_decay(1, t, False)) + noise.normal(0, 0.01), curve=name)
        for name, stretch in (("first", 1), ("second", 1.5))
        for t in times
    ]
    result = analyze_decay(points)
    assert result.status == "inconsistent"
    assert "No spectrum explains" in result.warnings[0]


def test_a_wrong_time_axis_that_an_offset_can_hide_gets_a_warning():
    points = measure(3, with_line=False, stderr=None)
    points += [replace(p, total=1.5 * p.total, curve="again") for p in points if p.pulses == 32]
    assert any("The offset of again is extrapolated" in each for each in analyze_decay(points).warnings)


def test_named_models_recover_their_parameters_and_a_wrong_one_is_refuted():
    points = measure(4, stderr=0.004)
    fitted = fit_decay_model("lorentzian + lorentzian_line", points)
    truth = {"lorentzian_level": LEVEL, "lorentzian_cutoff": RATE, "lorentzian_line_height": HEIGHT}
    for name, value in truth.items():
        assert fitted.parameters[name].value == pytest.approx(value, abs=4 * fitted.parameters[name].stderr)
        assert fitted.parameters[name].stderr < 0.05 * value
    assert fitted.p_value > 1e-3
    assert fit_decay_model("1/f + white", points).p_value < 1e-9


def test_a_users_own_model_is_fitted_from_the_users_start():
    model = lmfit.Model(lambda omega, variance, time: 2 * variance * time / (1 + (omega * time) ** 2))
    points = measure(5, with_line=False, stderr=0.004)
    fitted = fit_decay_model(model, points, params=model.make_params(variance=3e9, time=1e-6))
    assert fitted.parameters["time"].value == pytest.approx(1 / RATE, rel=0.03)
    assert fitted.spectrum([0.0]) == pytest.approx(LEVEL, rel=0.03)
    with pytest.raises(InputError, match="starting value"):
        fit_decay_model(model, points)


def test_too_few_points_are_refused():
    with pytest.raises(InputError, match="at least 5"):
        analyze_decay(measure(6)[:3])

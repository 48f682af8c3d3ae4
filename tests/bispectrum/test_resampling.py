"""The checks and the loop, on cumulants given in closed form."""

import numpy as np
import pytest

from ccqns_lab import AnalysisOptions, DriveLimits, PulseSequence, Result
from ccqns_lab.design.bispectrum_policy import Resampler
from ccqns_lab.design.policy import Budget
from ccqns_lab.estimators.bispectrum_causality import THRESHOLD, slices
from ccqns_lab.estimators.coefficients import channel_rows
from ccqns_lab.estimators.cumulant_comb import CombEstimate, Signals
from ccqns_lab.estimators.regression import Posterior
from ccqns_lab.forward.bispectrum import CHANNELS, Grid
from ccqns_lab.forward.cumulants import cumulant_kernels
from ccqns_lab.forward.train import Train
from ccqns_lab.results.verdict import conclude
from ccqns_lab.spectra.cumulants import LagBasis
from ccqns_lab.targets.bispectrum import projection_check

BASE = PulseSequence("base", 960e-9, 20)
GRID = Grid(BASE.fundamental, 4)
BASIS = LagBasis.around(GRID.top, 40)
LIMITS = DriveLimits(max_rabi=2 * np.pi * 40e6)


def cumulant(line):
    """(e^{−2τ1} + line·e^{−0.2τ1} cos 1.5τ1)·e^{−2τ2}, with rates in ω_h."""
    smooth, narrow = BASIS.laplace(BASE.fundamental * np.array([2, 0.2 + 1.5j])).real.T
    return 2e17 * np.kron(smooth + line * narrow, smooth)


def comb_of(coefficients):
    values = GRID.readout(BASIS.spectrum, BASIS.spectrum) @ coefficients
    return CombEstimate(values, np.full(len(values), 10.0), 10.0**2 * np.eye(len(values)))


def refine(sequences, truth, fitted, **options):
    """One pass of the loop on signals without noise, where the continuous fit has found `fitted`."""
    kernels = np.stack([cumulant_kernels(BASIS, Train.of(each), ["++"])[0] for each in sequences])
    exact = channel_rows(kernels, CHANNELS).reshape(2, len(sequences), -1)
    signals = Signals(
        tuple(sequences), exact @ truth, np.tile(1e-8 * np.eye(2), (len(sequences), 1, 1)), exact
    )
    posterior = Posterior(fitted, 0.01 * fitted[:, None], fitted[:, None], np.zeros(0), 1.0)
    comb = comb_of(truth)
    start = Result(
        target="bispectrum", status="converged", spectra=GRID.spectra("comb", comb.values, comb.stderr)
    )
    resampler = Resampler(GRID, BASIS, posterior, signals, BASE, 1000)
    result, policy = resampler.refine(start, comb)
    return conclude(
        result, policy.plan(None, Budget.after(sequences, AnalysisOptions(limits=LIMITS, **options))), {}
    )


def test_a_smooth_bispectrum_obeys_kramers_kronig_and_its_conjugate_does_not():
    comb = comb_of(cumulant(0))
    assert max(np.abs(each.residual / each.scale).max() for each in slices(GRID, comb)) < THRESHOLD
    comb.values[GRID.stages[3]] *= -1
    assert max(np.abs(each.residual / each.scale).max() for each in slices(GRID, comb)) > THRESHOLD


def test_zzz_is_checked_against_xzz():
    comb = comb_of(cumulant(0.5))
    assert projection_check(GRID, comb).figures["chi2"] < 1e-6
    comb.values[GRID.stages[0]] *= 1.1
    assert projection_check(GRID, comb).verdict == "warn"


def test_a_line_between_harmonics_is_flagged_resampled_and_measured():
    truth = cumulant(1.0)
    result = refine([BASE], truth, truth)
    assert (result.status, result.checks[-1].verdict) == ("needs_more", "warn")
    sequences = [BASE]
    while result.requests:
        assert all(each.sequence.peak_rabi() <= LIMITS.max_rabi * (1 + 1e-6) for each in result.requests)
        sequences += [each.sequence for each in result.requests]
        result = refine(sequences, truth, truth)
    assert sequences[1].cycle == 2 * BASE.cycle
    assert (result.status, result.checks[-1].verdict) == ("converged", "pass")

    real, imaginary = (result.spectrum(f"{part}_s_xzz", "comb") for part in ("re", "im"))
    first, second = real.omega[12] / BASE.fundamental
    assert first == pytest.approx(1.5)
    later = 1 / (2 + 1j * first) + (1 / 0.2 + 1 / (0.2 + 2j * first)) / 2
    earlier = (1 / (2 - 1j * second) + 1 / (2 + 1j * (first + second))) / 2
    expected = 2e17 / BASE.fundamental**2 * later * earlier
    assert real.value[12] + 1j * imaginary.value[12] == pytest.approx(expected, rel=0.1)
    assert max(real.stderr[12], imaginary.stderr[12]) < 0.1 * abs(expected)


def test_a_flip_that_the_fit_cannot_explain_is_subdivided_until_the_budget_ends():
    truth, sequences = cumulant(1.0), [BASE]
    while (result := refine(sequences, truth, cumulant(0), budget=5)).requests:
        sequences += [each.sequence for each in result.requests]
    assert result.status == "budget_spent"
    assert [each.cycle / BASE.cycle for each in sequences] == pytest.approx([1, 2, 2, 2, 4, 4])

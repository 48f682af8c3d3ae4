"""The contract that every likelihood keeps: its Jacobian, its sums, and values that are held."""

from functools import cache

import numpy as np
import pytest

from ccqns_lab import (
    AnalysisOptions,
    DecayPoint,
    DriveLimits,
    Measurements,
    design_sequences,
    paper_sequences,
)
from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.control.ladder import flip_train
from ccqns_lab.core.timed import FrequencyRecord
from ccqns_lab.design.auto_policy import first_requests
from ccqns_lab.fitting.moves.alternatives import with_line
from ccqns_lab.fitting.multistart import Multistart, guesses
from ccqns_lab.likelihoods.decays import DecayLikelihood
from ccqns_lab.likelihoods.effects import VARIATIONS, Effect
from ccqns_lab.likelihoods.first_look import FirstLook
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.likelihoods.pairs import PairLikelihood
from ccqns_lab.likelihoods.record import QubitRecordLikelihood, RecordLikelihood
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.spectra.pair import BOTH, QUBITS, correlated
from ccqns_sim import Device, PairDevice, simulate

LEVEL, T1 = 2e4, 30e-6
WHITE = {"kind": "white", "level_per_s": LEVEL}
DEVICE = Device(noise=[WHITE], t1_us=T1 * 1e6, detuning_hz=4e3, read_1_given_0=0.03)
RECORD = FrequencyRecord(
    1e-3 * np.arange(2000), np.random.default_rng(0).normal(0, 2 * np.sqrt(LEVEL / 1e-3), 2000)
)


def measured(sequences, device=DEVICE):
    return simulate(sequences, device, shots=10**4, seed=1, reference=True)


def tomography():
    return TomographyLikelihood(sequences := paper_sequences()[:4], measured(sequences))


def decays():
    times, random = np.linspace(1e-6, 50e-6, 25), np.random.default_rng(2)
    points = [
        (pulses, time, np.exp(-2 * LEVEL * time - time / 2 / T1)) for time in times for pulses in (0, 1, 8)
    ]
    return DecayLikelihood(
        [
            DecayPoint(n, t, left * np.cos(4e5 * t * (n == 0)) + random.normal(0, 0.005), 0.005)
            for n, t, left in points
        ]
    )


def ladder():
    sequences = [request.sequence for request in first_requests(AnalysisOptions())]
    sequences += [flip_train(f"auto2_{n}_cpmg", n, 16e-6 / n, DriveLimits()) for n in (2, 8, 32)]
    return LadderLikelihood(sequences, counts := measured(sequences), FirstLook.at(sequences, counts))


def pair():
    limits = DriveLimits(min_width=40e-9, max_rabi=2 * np.pi * 6e6, grid=4e-9)
    sequences = design_sequences("cross", 2, cycle=4e-6, repetitions=3, limits=limits).sequences
    device = PairDevice(shared=[{"noise": WHITE, "weight": 0.7}], zz_hz=5e3)
    return PairLikelihood(sequences, Measurements(measured(sequences, device).rows))


MAKERS = {
    "tomography": tomography,
    "decays": decays,
    "ladder": ladder,
    "pair": pair,
    "record": lambda: RecordLikelihood([RECORD], alone=False),
    "qubit's record": lambda: QubitRecordLikelihood([RECORD], 1),
}
SUMS = [
    "tomography+decays",
    "tomography+ladder+record",
    "decays+record",
    "ladder+decays",
    "pair+qubit's record",
]
ALL = ["tomography", "decays", "ladder", "pair", "record", *SUMS]


@cache
def likelihood(name):
    first, _, rest = name.partition("+")
    return likelihood(first) + likelihood(rest) if rest else MAKERS[name]()


def multistart(name, **held):
    return Multistart(likelihood(name), (*QUBITS, BOTH) if "pair" in name else (DEPHASING,), held)


def somewhere(name, effects=()):
    """Near an initial guess, with a line, and with no parameter at 0."""
    starts = multistart(name)
    start = starts.hypothesis(next(guesses(starts.data.allowing(effects), {}))[0])
    center, channel = start.likelihood.bins.top / 20, start.noise.channels[-1]
    start = start.with_noise(correlated(start.noise))
    start = with_line(
        start, "gaussian", np.array([center, *np.log([center / 5, LEVEL * center / 20])]), channel
    )
    scales = scales_of(start)
    return start.at(
        start.values + 0.03 * scales * np.random.default_rng(3).uniform(0.5, 1, len(scales))
    ).with_own_weights()


def scales_of(hypothesis):
    """The longest step of each parameter, and 0 for one that is held."""
    scales = np.zeros(len(hypothesis.values))
    for indices, prior, _ in hypothesis.blocks():
        scales[indices] = prior.step
    return scales


@pytest.mark.parametrize(
    "effects", [(), (*VARIATIONS, Effect.QUASI_STATIC, Effect.PULSE_ERRORS)], ids=["plain", "with effects"]
)
@pytest.mark.parametrize("name", ALL)
def test_the_jacobian_agrees_with_finite_differences(name, effects):
    point = somewhere(name, effects)
    jacobian, scales = point.evaluate(point.values).jacobian, scales_of(point)
    for index in np.flatnonzero(scales):
        step = 1e-4 * scales[index] * np.eye(len(scales))[index]
        below, above = (point.evaluate(point.values + sign * step).residual for sign in (-1, 1))
        expected = (below - above) / 2e-4
        miss = np.linalg.norm(jacobian[:, index] * scales[index] - expected)
        assert miss <= 0.01 * np.linalg.norm(expected) + 1e-4, point.names[index]


@pytest.mark.parametrize("name", SUMS)
def test_a_sum_has_the_residuals_and_the_information_of_its_parts(name):
    point = somewhere(name)
    joint, size = point.evaluate(point.values), len(point.noise.values)
    parts = [data.linearise(point.noise, nuisance) for data, _, nuisance in point.parts]
    assert joint.residual == pytest.approx(np.concatenate([part.residual for part in parts]))
    information = [part.jacobian[:, :size].T @ part.jacobian[:, :size] for part in (joint, *parts)]
    assert information[0] == pytest.approx(sum(information[1:]), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("name", ["tomography+decays", "decays+record", "ladder+decays"])
def test_a_joint_fit_finds_the_one_spectrum_of_its_parts(name):
    fit = multistart(name, relaxation=1 / T1).searched(())
    value, jacobian = (part.real[0] for part in fit.mean_noise.causal(np.array([5e5])))
    stderr = np.sqrt(jacobian @ fit.posterior[1][: len(jacobian), : len(jacobian)] @ jacobian)
    assert abs(value - LEVEL) < 3 * stderr < 0.1 * LEVEL


@pytest.mark.parametrize("name", ALL)
def test_a_held_value_stays_held(name):
    """It is the wrong one, so the data pull on it."""
    fit = multistart(name, relaxation=0.9 / T1).first_fits(())[0].reweighted()
    held = fit.estimate({"relaxation": 1})
    assert (held.value, held.stderr) == (0.9 / T1, 0)

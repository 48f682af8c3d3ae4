from itertools import combinations, pairwise

import numpy as np
import pytest

from ccqns_lab.estimators.stability import allan_deviation, power_spectrum
from ccqns_lab.fitting.changes import best_cuts, find_jumps, jump_penalty, spread_of


def jumps_in(values):
    found, wanders = find_jumps(
        np.arange(len(values)), values, np.ones(len(values)), jump_penalty(len(values))
    )
    return [jump.first for jump in found], wanders


@pytest.mark.parametrize("seed", range(5))
def test_the_cuts_are_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    values, stderr = rng.normal(0, 2, 8), rng.uniform(0.5, 2, 8)

    def cost(cuts):
        parts = [(values[a:b], stderr[a:b] ** -2) for a, b in pairwise([0, *cuts, 8])]
        return sum(w @ (y - np.average(y, weights=w)) ** 2 for y, w in parts) + 3 * len(cuts)

    every = (cuts for count in range(8) for cuts in combinations(range(1, 8), count))
    assert tuple(best_cuts(values, stderr, 3)) == min(every, key=cost)


def test_noise_has_no_jumps_even_if_its_errors_are_understated():
    rng = np.random.default_rng(1)
    assert sum(bool(jumps_in(rng.normal(0, size, 100))[0]) for size in [1, 3] * 50) <= 5


def test_a_drift_is_no_staircase_and_a_jump_on_it_is_found():
    values = np.random.default_rng(2).normal(size=300) + np.linspace(0, 12, 300)
    assert jumps_in(values) == ([], True)
    assert jumps_in(values - 10 * (np.arange(300) >= 120)) == ([120], True)


def test_hundreds_of_jumps_are_all_found():
    values = np.random.default_rng(3).normal(size=2500) + 12 * (np.arange(2500) // 10 % 2)
    assert jumps_in(values) == (list(range(10, 2500, 10)), False)


def test_the_spread_leaves_out_the_shot_noise():
    rng = np.random.default_rng(4)
    stderr = rng.uniform(0.5, 2, 4000)
    excess = spread_of(rng.normal(0, np.hypot(stderr, 0.7)), stderr).excess
    assert abs(excess.value - 0.7) < 3 * excess.stderr < 0.1


def test_the_allan_deviation_is_that_of_allantools():
    allantools = pytest.importorskip("allantools")
    values = np.random.default_rng(5).normal(size=1000).cumsum()
    ours = allan_deviation(2.5 * np.arange(1000), values, np.ones(1000))
    _, theirs, *_ = allantools.oadev(values, rate=0.4, data_type="freq", taus=ours.x)
    assert ours.value == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_fluctuator_has_its_closed_forms(gaps):
    rng, times, correlation, noise = np.random.default_rng(6), np.arange(100_000.0), 20.0, 0.5
    values = (-1.0) ** np.cumsum(rng.poisson(0.5 / correlation, len(times))) + rng.normal(
        0, noise, len(times)
    )
    kept = (rng.random(len(times)) > 0.15 * gaps) & ~(gaps & (times % 20_000 > 15_000))
    series = times[kept], values[kept], np.full(kept.sum(), noise)
    allan = allan_deviation(*series)
    x, shown = allan.x / correlation, (allan.x >= 4) & (allan.x <= 512)
    expected = np.sqrt((4 * np.exp(-x) - np.exp(-2 * x) + 2 * x - 3) / x**2 + noise**2 / allan.x)
    assert allan.value[shown] == pytest.approx(expected[shown], rel=0.1)
    spectrum = power_spectrum(*series)
    lorentzian = 2 * correlation / (1 + (2 * np.pi * spectrum.x * correlation) ** 2)
    ratio = (spectrum.value / (lorentzian + spectrum.shot_noise))[spectrum.x < 0.02]
    assert np.median(ratio) == pytest.approx(1, abs=0.12)

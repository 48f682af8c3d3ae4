"""New counts for the trains of a finished `auto` run, from dynamics that share no code with the fit.

Photons and a fluctuator follow their own jumps: the Bloch vector on each of their levels obeys a linear
equation, through the pulses as they are shaped. Gaussian noise is a sum of exponential correlations, whose
second cumulant along the stored axis has a closed form in time. The factors multiply. XY8 is left out.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import expm
from scipy.special import j0

from ccqns_lab import Measurements, PulseSequence

_STEPS_PER_PULSE, _PHOTON_LEVELS, _T1_STEPS = 6, 4, 8
_ABOUT_Z = np.array([[0, -1.0, 0], [1, 0, 0], [0, 0, 0]])
_ABOUT_Y = np.array([[0, 0, 1.0], [0, 0, 0], [-1, 0, 0]])


@dataclass
class Jumps:
    """`rates[i, j]` leads from level j to i, on which the qubit is `shifts[i]` rad/s higher."""

    rates: np.ndarray
    shifts: np.ndarray
    odds: np.ndarray

    @classmethod
    def photons(cls, number: float, kappa: float, shift: float) -> "Jumps":
        n = np.arange(_PHOTON_LEVELS + int(20 * number))
        rates = kappa * (np.diag((number + 1) * n[1:], 1) + np.diag(number * n[1:], -1))
        odds = (number / (number + 1)) ** n
        return cls(rates, shift * n, odds / odds.sum())

    @classmethod
    def fluctuator(cls, splitting: float, rate: float) -> "Jumps":
        return cls(rate / 2 * (1 - np.eye(2)), np.array([0, splitting]), np.full(2, 0.5))

    def factor(self, lengths: np.ndarray, turns: np.ndarray, repetitions: int, axis: int) -> float:
        levels, leaving = len(self.odds), np.diag(self.rates.sum(axis=0))
        free = np.kron(self.rates - leaving, np.eye(3))
        free += np.kron(np.diag(self.shifts - self.shifts @ self.odds), _ABOUT_Z)
        drive, cycle = np.kron(np.eye(levels), _ABOUT_Y), np.eye(3 * levels)
        for step in expm(lengths[:, None, None] * free + turns[:, None, None] * drive):
            cycle = step @ cycle
        state = np.linalg.matrix_power(cycle, repetitions) @ np.kron(self.odds, np.eye(3)[axis])
        vector = state.reshape(levels, 3).sum(axis=0)
        return vector[1] if axis == 1 else vector[0] + 1j * vector[1]


@dataclass
class Qubit:
    """`modes` are pairs (v, z) that add Re v·e^{−z|τ|} to the correlation of B, and `tones` pairs (A, ω)."""

    relaxation: float = 0.0
    white: float = 0.0
    static_variance: float = 0.0
    modes: list[tuple[float, complex]] = field(default_factory=list)
    tones: list[tuple[float, float]] = field(default_factory=list)
    jumps: list[Jumps] = field(default_factory=list)
    pulse_error: float = 0.0
    lock_error: float = 0.0
    t1_spread: float = 0.0
    misread: tuple[float, float] = (0.02, 0.04)

    def dephased(self, lengths: np.ndarray, turns: np.ndarray, repetitions: int, axis: int = 1) -> complex:
        """What is left along the stored axis after these steps of a drive about y, without T1 and losses."""
        total = lengths.sum() * repetitions
        modes = [*self.modes, (self.static_variance, 1e-4 / total)]
        variances, rates = np.array([*modes, *((a**2 / 2, 1e-4 / total + 1j * w) for a, w in self.tones)]).T
        ordered = _ordered(np.append(rates, rates.conj()), lengths, turns, repetitions)
        exponents = 2 * variances.real * ordered.real.reshape(2, -1).sum(axis=0)
        left = np.exp(-2 * self.white * total - exponents[: len(modes)].sum())
        angles = 2 * np.sqrt(exponents[len(modes) :].clip(0))
        # A tone drives a locked spin round at one rate, whatever its phase.
        left *= np.prod(np.cos(angles / np.sqrt(2)) if len(lengths) == 1 and turns[0] else j0(angles))
        return left * np.prod([own.factor(lengths, turns, repetitions, axis) for own in self.jumps])

    def echo(self, time: float) -> float:
        steps = time * np.array([0.5, 1e-7, 0.5]), np.array([0, np.pi, 0])
        return np.real(self.dephased(*steps, 1)) * np.exp(-time * self.relaxation / 2 - self.pulse_error)


def one_over_f(level: float, slowest: float, fastest: float) -> list[tuple[float, complex]]:
    """Modes for Re S̃⁽⁺⁾ = level/ω between these rates. At two a decade it ripples by under 0.1%."""
    step = np.log(10) / 2
    return [
        (level * step / np.pi, rate) for rate in np.exp(np.arange(np.log(slowest), np.log(fastest), step))
    ]


def measured(
    qubit: Qubit, sequences: list[PulseSequence], design: Measurements, random: np.random.Generator
) -> tuple[list[PulseSequence], Measurements]:
    """The rows of `design` in their order, with new outcomes. T1 takes a new value in each eighth of them."""
    trains = {own.name: own for own in sequences if own.purpose.kind != "xy" and own.name in design}
    rows = [row for row in design.rows if row.sequence in trains or row.sequence == "reference"]
    shots = np.cumsum([row.shots for row in rows])
    factors = np.exp(qubit.t1_spread * random.standard_normal(_T1_STEPS))
    rates = qubit.relaxation * (factors / factors.mean())[(shots - 1) * _T1_STEPS // shots[-1]]
    left, new = {name: _left(qubit, train) for name, train in trains.items()}, []
    for row, rate in zip(rows, rates, strict=True):
        state = np.eye(3)["xyz".index(row.prepare[0])] * (1 if row.prepare[1] == "+" else -1)
        if train := trains.get(row.sequence):
            kind, kept = train.purpose.kind, left[train.name] * np.exp(-rate * train.duration / 2)
            if kind in ("t1", "ground"):
                state = np.array([0, 0, 1 + (state[2] - 1) * np.exp(-rate * train.duration)])
            elif kind == "ramsey":
                turned = (state[0] + 1j * state[1]) * kept
                state = np.array([turned.real, turned.imag, 0])
            else:
                angle = train.repetitions * sum(pulse.area for pulse in train.pulses)
                state = np.real(kept) * expm(angle * _ABOUT_Y) @ state
        one = (1 - state["xyz".index(row.measure)]) / 2
        chance = one * (1 - qubit.misread[1]) + (1 - one) * qubit.misread[0]
        new.append(replace(row, ones=int(random.binomial(row.shots, chance))))
    return list(trains.values()), Measurements(new)


def _left(qubit: Qubit, train: PulseSequence) -> complex:
    kind, areas = train.purpose.kind, np.array([pulse.area for pulse in train.pulses])
    half_turns = np.abs(areas).sum() * train.repetitions / np.pi
    if kind in ("t1", "ground", "turns"):
        return np.exp(-qubit.pulse_error * half_turns)
    if kind == "lock":
        steps = np.array([train.duration]), np.array([np.pi * half_turns])
        return qubit.dephased(*steps, 1) * np.exp(-qubit.lock_error * half_turns)
    inner = [np.linspace(pulse.start, pulse.end, _STEPS_PER_PULSE + 1) for pulse in train.pulses]
    knots = np.unique(np.round(np.concatenate([[0, train.cycle], *inner]) / train.cycle, 12)) * train.cycle
    angles = np.zeros(len(knots))
    for pulse in train.pulses:
        part = np.clip((knots - pulse.start) / pulse.width, 0, 1)
        angles += pulse.area * (part - np.sin(2 * np.pi * part) / (2 * np.pi))
    left = qubit.dephased(np.diff(knots), np.diff(angles), train.repetitions, axis=int(kind != "ramsey"))
    return left * np.exp(-qubit.pulse_error * half_turns)


def _ordered(rates: np.ndarray, lengths: np.ndarray, turns: np.ndarray, repetitions: int) -> np.ndarray:
    """∫∫_{t1>t2} exp(−z(t1 − t2) + i(φ1 − φ2)) for each rate z. Stretches join by an associative rule."""

    def joined(first: tuple, then: tuple) -> tuple:
        return (
            first[0] * then[0],
            first[1] + first[0] * then[1],
            first[2] * then[0] + then[2],
            first[3] + then[3] + first[2] * then[1],
        )

    cycle = whole = (1.0, 0.0, 0.0, 0.0)
    for length, turn in zip(lengths, turns, strict=True):
        x = rates * length - 1j * turn
        mean = -np.expm1(-x) / x
        inner = np.where(np.abs(x) < 1e-4, 0.5 - x / 6, (1 - mean) / x)
        cycle = joined(cycle, (np.exp(-x), length * mean, length * mean, length**2 * inner))
    while repetitions:
        whole = joined(whole, cycle) if repetitions % 2 else whole
        cycle, repetitions = joined(cycle, cycle), repetitions // 2
    return whole[3]

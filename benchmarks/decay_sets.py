"""Random decay data of the kinds that labs take, made in the time domain with no code of the analysis."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.special import j0

from ccqns_lab import DecayPoint


@dataclass(frozen=True)
class Sequence:
    pulses: int = 0
    family: str = "cpmg"
    rabi: float | None = None

    def edges(self, total: float) -> np.ndarray:
        order = np.arange(1, self.pulses + 1)
        uhrig = np.sin(np.pi * order / (2 * self.pulses + 2)) ** 2
        return total * np.r_[0, uhrig if self.family == "uhrig" else (order - 0.5) / max(self.pulses, 1), 1]

    @property
    def jumps(self) -> np.ndarray:
        return np.diff((-1.0) ** np.arange(self.pulses + 1), prepend=0, append=0)

    def power(self, total: float, omega: np.ndarray) -> np.ndarray:
        """|F(ω)|², from the switching function's edges."""
        return np.abs(np.exp(1j * np.outer(omega, self.edges(total))) @ self.jumps / omega) ** 2


@dataclass(frozen=True)
class Line:
    """`variance` is what it adds to ⟨B²⟩. A Lorentzian or Gaussian has the half width or σ `width`."""

    shape: str
    center: float
    variance: float
    width: float = 0.0


@dataclass(frozen=True)
class Qubit:
    """⟨B(τ)B(0)⟩ = white·δ(τ) + static + Σ variance·exp(−rate·|τ|) + a line, with T1."""

    white: float
    static: float
    variances: np.ndarray
    rates: np.ndarray
    t1: float = np.inf
    line: Line | None = None

    def coherence(self, sequence: Sequence, total: float) -> float:
        if sequence.family == "t1":
            return float(np.exp(-total / self.t1))
        variances, rates, line, factor = self.variances, self.rates + 0j, self.line, 1.0
        if line and line.shape == "lorentzian":
            variances, rates = (
                np.append(variances, line.variance),
                np.append(rates, line.width + 1j * line.center),
            )
        elif line:
            offsets = np.linspace(-4, 4, 81)
            weights = np.exp(-(offsets**2) / 2)
            power = sequence.power(total, np.abs(line.center + line.width * offsets) + 1e-9 / total)
            chi = 2 * line.variance * power @ weights / weights.sum()
            factor = {"gaussian": np.exp(-chi), "tone": j0(2 * chi**0.5), "spin": np.cos((2 * chi) ** 0.5)}[
                line.shape
            ]
        if sequence.rabi:
            z = np.append(rates, 0)[:, None] + 1j * sequence.rabi * np.array([1, -1])
            chi = (
                2
                * np.append(variances, self.static)
                @ ((np.expm1(-z * total) + z * total) / z**2).real.sum(axis=1)
            )
        else:
            edges, jumps = sequence.edges(total), sequence.jumps
            lags = np.abs(edges[:, None] - edges) * rates[:, None, None]
            chi = -2 * variances @ (jumps @ (np.expm1(-lags) + lags) @ jumps / rates**2).real
            chi += 2 * self.static * (jumps @ edges) ** 2
        return float(factor * np.exp(-chi - 2 * self.white * total - total / (2 * self.t1)))

    def t2(self, sequence: Sequence, about: float) -> float:
        """The first time at which the coherence is 1/e."""
        time = about / 300
        while self.coherence(sequence, time) > 1 / np.e:
            time *= 1.05
        return brentq(
            lambda each: self.coherence(sequence, each) - 1 / np.e, time / 1.05, time, xtol=1e-7 * time
        )


@dataclass
class DecaySet:
    """Data, the T1 that is passed with them, and the true values of what they measure."""

    kind: str
    style: str
    points: list[DecayPoint]
    t1: float | None
    line: Line | None
    times: dict[str, float] = field(default_factory=dict)
    t2_by_pulses: dict[int, float] = field(default_factory=dict)


Sweep = tuple[Sequence, np.ndarray, Callable[[np.ndarray], np.ndarray] | None]
"""A sequence, its total times, and the fringes that multiply its coherence."""


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def random_qubit(random: Generator, scale: float) -> Qubit:
    """White noise, a Lorentzian or a power law that give an echo an exponent of 1 at the time `scale`."""
    rates = np.array([log_uniform(random, 0.03, 30)]) / scale
    variances = np.ones(1)
    if random.random() < 0.5:
        rates = np.geomspace(0.01, 3000, 12) / scale
        variances = (rates * scale) ** (1 - random.uniform(0.5, 1.8))
    shares = random.dirichlet([0.7, 1.5, 0.7]) * [1, 1, random.random() < 0.6]
    white, coloured, relaxing = shares / shares.sum()
    variances = variances * 1e-2 / scale**2 / variances.sum()
    variances *= coloured / -np.log(Qubit(0, 0, variances, rates).coherence(Sequence(1), scale))
    static = (random.random() < 0.6) * 0.5 / (scale * log_uniform(random, 0.03, 1)) ** 2
    return Qubit(
        white / (2 * scale), static, variances, rates, scale / (2 * relaxing) if relaxing else np.inf
    )


def sweep(random: Generator, qubit: Qubit, sequence: Sequence, scale: float, count: int) -> Sweep:
    end = replace(qubit, line=None).t2(sequence, scale) * random.uniform(1.5, 4)
    times = (
        np.geomspace(end / 60, end, count) if random.random() < 0.25 else np.linspace(end / count, end, count)
    )
    return sequence, times, None


def ramsey(random: Generator, qubit: Qubit, scale: float, splittings: tuple[float, ...]) -> Sweep:
    t2, count = qubit.t2(Sequence(), scale), int(random.integers(70, 160))
    times = np.linspace(0, t2 * random.uniform(1.5, 3), count)
    detuning, phase = (
        random.uniform(2, 5) * 2 * np.pi / t2,
        random.choice([0, 0, 0, random.uniform(-np.pi, np.pi)]),
    )
    frequencies = detuning + np.array(splittings) * random.uniform(2.5, 6) / t2
    return Sequence(), times, lambda t: np.cos(np.outer(t, frequencies) + phase).mean(axis=1)


def with_line(random: Generator, qubit: Qubit, sequence: Sequence, total: float, center: float) -> Qubit:
    """A line that costs this train an exponent between 0.4 and 4."""
    shape = str(random.choice(["gaussian", "gaussian", "lorentzian", "tone", "spin"]))
    width = log_uniform(random, 0.3, 6) / total * (shape in ("gaussian", "lorentzian"))
    weak = Line("gaussian" if not width else shape, center, 1e-3 / total**2, width)
    cost = -np.log(Qubit(0, 0, np.zeros(0), np.zeros(0), line=weak).coherence(sequence, total))
    return replace(qubit, line=Line(shape, center, weak.variance * log_uniform(random, 0.4, 4) / cost, width))


def ladder(random: Generator, qubit: Qubit, scale: float, family: str = "cpmg") -> tuple[Qubit, list[Sweep]]:
    pulses = np.unique(random.choice([0, 1, 1, 2, 4, 8, 16, 32], random.integers(2, 7)))
    count = int(random.integers(20, 50))
    return qubit, [sweep(random, qubit, Sequence(int(each), family), scale, count) for each in pulses]


def one_echo(random: Generator, qubit: Qubit, scale: float) -> tuple[Qubit, list[Sweep]]:
    return qubit, [sweep(random, qubit, Sequence(1), scale, int(random.integers(25, 100)))]


def trio(random: Generator, qubit: Qubit, scale: float) -> tuple[Qubit, list[Sweep]]:
    qubit = replace(qubit, t1=min(qubit.t1, 5 * scale))
    decays = [sweep(random, qubit, each, scale, 50) for each in (Sequence(0, "t1"), Sequence(1))]
    return qubit, [*decays, ramsey(random, qubit, scale, (0,))]


def beats(random: Generator, qubit: Qubit, scale: float) -> tuple[Qubit, list[Sweep]]:
    fringes = ramsey(random, qubit, scale, (-1, 1) if random.random() < 0.6 else (-1.5, 0, 1.5))
    return qubit, [fringes, *one_echo(random, qubit, scale)[1] * int(random.integers(2))]


def spin_locks(random: Generator, qubit: Qubit, scale: float) -> tuple[Qubit, list[Sweep]]:
    lowest = max(20 / scale, 20 * qubit.static**0.5)
    rates = np.geomspace(lowest, 30 * lowest, random.integers(3, 7))
    locks = [sweep(random, qubit, Sequence(0, "spin_lock", each), scale, 25) for each in rates]
    return qubit, locks + one_echo(random, qubit, scale)[1]


def line_in_ladder(random: Generator, qubit: Qubit, scale: float) -> tuple[Qubit, list[Sweep]]:
    sequences = [Sequence(int(each)) for each in np.sort(random.choice([1, 2, 4, 8, 16], 3, replace=False))]
    sweeps = [
        (each, np.linspace(0.03, 2, int(random.integers(60, 100))) * qubit.t2(each, scale), None)
        for each in sequences
    ]
    total = qubit.t2(sequences[-1], scale) * random.uniform(0.3, 0.8)
    return with_line(random, qubit, sequences[-1], total, np.pi * sequences[-1].pulses / total), sweeps


def strong_line(random: Generator, qubit: Qubit, scale: float) -> tuple[Qubit, list[Sweep]]:
    """Collapses and revivals, as from the mains or a nuclear spin, with phases of up to 8 radians."""
    sequences = [
        Sequence(int(each)) for each in random.choice([1, 2, 4, 8], random.integers(1, 3), replace=False)
    ]
    center, shape = (
        2 * np.pi * random.uniform(3, 10) / scale,
        str(random.choice(["tone", "spin", "gaussian"])),
    )
    variance = (random.uniform(1.5, 8) * center / (4 * max(2, *(each.pulses for each in sequences)))) ** 2
    line = Line(shape, center, variance, (shape == "gaussian") * random.uniform(0.02, 0.3) / scale)
    times = np.linspace(0.01, 1.5, int(random.integers(120, 200))) * scale
    return replace(qubit, line=line), [(each, times, None) for each in sequences]


def line_scan(random: Generator, qubit: Qubit, scale: float) -> tuple[Qubit, list[Sweep]]:
    """A sweep of the spacing across one or two dips, at a harmonic up to the 21st."""
    sequence = Sequence(int(random.choice([8, 16, 32])), "xy8")
    harmonic = int(random.choice([1, 1, 1, 3, 5, 9, 21]))
    total = qubit.t2(sequence, scale) * random.uniform(0.1, 0.6)
    qubit = with_line(random, qubit, sequence, total, harmonic * np.pi * sequence.pulses / total)
    # In harmonics, a dip is about 2/pulses wide, and the line adds its own width.
    reach = min(random.uniform(2, 4) * (2 + qubit.line.width * total / np.pi) / sequence.pulses, 0.6)
    windows = [harmonic + step + reach * np.linspace(-1, 1, 70) for step in (0, 2)[: random.integers(1, 3)]]
    return qubit, [(sequence, total * np.concatenate(windows) / harmonic, None)]


KINDS = {
    "CPMG ladder": ladder,
    "One echo": one_echo,
    "T1, echo and Ramsey fringes": trio,
    "Ramsey beats": beats,
    "Spin locks": spin_locks,
    "Uhrig ladder": lambda *given: ladder(*given, family="uhrig"),
    "A line in a ladder": line_in_ladder,
    "Collapses and revivals": strong_line,
    "A scan across a line": line_scan,
}
STYLES = ("coherence", "own contrasts", "floor", "population", "signal", "counts", "single shots")


def measured(random: Generator, qubit: Qubit, sweeps: list[Sweep], style: str) -> list[DecayPoint]:
    """The sweeps as a lab of this style would save them. Three in ten have no error bars."""
    contrast, noise = random.choice([1, random.uniform(0.2, 1)]), log_uniform(random, 0.005, 0.04)
    floor, with_errors = random.uniform(-0.1, 0.2), random.random() < 0.7
    volts, zero = random.choice([-1, 1]) * log_uniform(random, 1e-4, 1e3), random.normal(0, 3)
    shots = int(random.integers(30, 80)) if style == "single shots" else int(1 / (noise * contrast) ** 2)
    points = []
    for sequence, times, fringes in sweeps:
        left = np.array([qubit.coherence(sequence, each) for each in times]) * (
            fringes(times) if fringes else 1
        )
        # Relaxation runs from one pole to the other, and dephasing to the equator.
        left = 1 - 2 * left if sequence.family == "t1" and style not in STYLES[:3] else left
        own = contrast * (random.uniform(0.5, 1) if style == "own contrasts" else 1)
        for time, value in zip(times, left, strict=True):
            shared = {"family": sequence.family, "rabi": sequence.rabi}
            read, stderr = own * value + noise * contrast * random.normal(), noise * contrast * with_errors
            if style == "counts":
                ones = int(random.binomial(shots, 0.49 - 0.47 * own * value))
                points.append(DecayPoint(sequence.pulses, time, shots=shots, ones=ones, **shared))
            elif style == "single shots":
                outcomes = np.where(random.random(shots) < (1 + max(own, 0.7) * value) / 2, 1.0, -1.0)
                points += [DecayPoint(sequence.pulses, time, each, **shared) for each in outcomes]
            elif style == "signal":
                signal, stderr = volts * (read + zero), abs(volts) * stderr or None
                points.append(DecayPoint(sequence.pulses, time, signal=signal, stderr=stderr, **shared))
            elif style == "population":
                read = (1 + np.sign(volts) * read) / 2
                points.append(DecayPoint(sequence.pulses, time, read, stderr / 2 or None, **shared))
            else:
                read += floor * contrast * (style == "floor")
                points.append(DecayPoint(sequence.pulses, time, read, stderr or None, **shared))
    return points


def decay_set(seed: int) -> DecaySet:
    """The kinds take turns, and so do the styles."""
    random, kind, style = (
        np.random.default_rng(seed),
        list(KINDS)[seed % len(KINDS)],
        STYLES[seed % len(STYLES)],
    )
    scale = log_uniform(random, 1e-6, 0.1)
    qubit, sweeps = KINDS[kind](random, random_qubit(random, scale), scale)
    relaxes = any(sequence.family == "t1" for sequence, *_ in sweeps)
    known = np.isfinite(qubit.t1) and not relaxes and random.random() < 0.5
    made = DecaySet(
        kind, style, measured(random, qubit, sweeps, style), qubit.t1 if known else None, qubit.line
    )
    made.times = {
        "t1_s": qubit.t1,
        "t2_star_s": qubit.t2(Sequence(), scale),
        "t2_echo_s": qubit.t2(Sequence(1), scale),
    }
    if not qubit.line:
        trains = [each for each, *_ in sweeps if each.family == "cpmg" and each.pulses > 1]
        made.t2_by_pulses = {each.pulses: qubit.t2(each, scale) for each in trains}
    return made

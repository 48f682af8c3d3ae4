"""The rows of the scorecard. Each turns a seed into a random qubit, measures it, and scores the result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import accuracy
import auto
import axes
import cross
import decays
import imperfect
import numpy as np
import qubits
from quantum_baths import FLAWS, Bath, Bench
from quantum_baths import score as bath_score
from qubit_families import FAMILIES, between, white

from ccqns_experiments import AutoExperiment, protocol_sequences, run_adaptive
from ccqns_lab import design_sequences
from ccqns_sim import Device, SimulatedBackend


@dataclass(frozen=True)
class Score:
    """`error` is relative, and `covered` the share of 95% intervals that hold. Either may be NaN.

    Every qubit obeys the model, so each `inconsistent` is a false one.
    """

    status: str
    error: float
    covered: float
    false_lines: int = 0
    missed_lines: int = 0
    is_far_off: bool | None = None

    @property
    def is_wrong(self) -> bool:
        """Unless the row has a test of its own: whether most intervals miss."""
        return self.covered < 0.5 if self.is_far_off is None else self.is_far_off


def paper_trains(seed: int) -> Score:
    own = accuracy.trial(accuracy.Case(readout_errors=True, holdouts=True), seed)
    missed = own.true_lines - own.good_lines
    return Score(own.status, own.error, float(np.mean(own.covered)), int(own.false_line), missed)


def designed_trains(seed: int) -> Score:
    own = qubits.trial(list(FAMILIES)[seed % len(FAMILIES)], seed)
    return Score(own.status, own.error, own.covered, own.false_lines, own.lines - own.found)


def auto_run(seed: int) -> Score:
    own = auto.trial(10**6, False, seed).score
    return Score(own.status, own.error, own.covered, own.false_lines, own.due - own.found)


def imperfect_run(seed: int) -> Score:
    own = imperfect.judged(imperfect.run((drawn := imperfect.qubit(seed, unmodelled=False))[3], seed), *drawn)
    lines = own.score.false_lines + own.has_fluctuator, own.score.due - own.score.found
    return Score(own.score.status, own.score.error, own.covered, *lines, own.far > 0)


def decay_set(seed: int) -> Score:
    own = decays.trial(seed)
    pulls = np.abs(list(own.pulls.values()))
    covered = float(np.mean(pulls < 1.96)) if pulls.size and own.status == "converged" else np.nan
    error = float(np.median(own.errors)) if own.errors else np.nan
    return Score(own.status, error, covered, int(np.isinf(pulls).sum()), int(own.missed), own.wrong)


def quantum_bath(target: str, protocol: str, quantities: list[str], seed: int) -> Score:
    random = np.random.default_rng(seed)
    polarization = random.choice([-1, 1]) * random.uniform(0.5, 0.9)
    bath = Bath(random.uniform(0.6, 1.5), random.uniform(1.5, 5), polarization)
    (result,) = Bench(target, protocol_sequences(protocol), None).results(bath.device(**FLAWS), [seed])
    return Score(result.status, *bath_score(result, bath, quantities, "continuous"), len(result.lines))


def all_axes(seed: int) -> Score:
    own = axes.trial(seed, axes.CHANNELS if seed % 2 else ("z", "x"))
    invented = own.lines + len(own.invented)
    return Score(own.status, max(own.errors.values()), float(np.mean(own.covered)), invented)


def qubit_pair(seed: int) -> Score:
    kind = list(cross.KINDS)[seed % len(cross.KINDS)]
    pair, lines = cross.random_pair(kind, seed), int(kind == "line")
    sequences = design_sequences("cross", cross.HARMONICS, cycle=cross.CYCLE, limits=cross.LIMITS).sequences
    own = cross.scores(pair, result := cross.measured(pair, list(sequences), seed))
    error, covered = (
        np.nanmax([own["own error"], own["S01 error"]]),
        (own["own in 95%"] + own["S01 in 95%"]) / 2,
    )
    found = int(own.get("line and sign", 0))
    return Score(result.status, float(error), float(covered), len(result.lines) - found, lines - found)


def named_model(seed: int) -> Score:
    """`auto` on flux noise and photons, with the true model named. The figures are the exponent's."""
    random = np.random.default_rng(seed)
    exponent, cutoffs = random.uniform(0.85, 1.1), {"low_cutoff_hz": 0.01, "high_cutoff_hz": 1e8}
    flux = {"level_per_s": between(random, 500, 3000), "reference_hz": 1e5, "exponent": exponent, **cutoffs}
    photons = {"level_per_s": between(random, 3e3, 8e3), "cutoff_hz": between(random, 1e6, 3e6)}
    device = Device(
        noise=[{"kind": "power_law", **flux}, {"kind": "lorentzian", **photons}, white(300)],
        t1_us=between(random, 40, 100),
        limits={"min_width_ns": 20, "max_rabi_mhz": 25},
        **FLAWS,
    )
    experiment = AutoExperiment([0])
    experiment.analysis.set_options(model="1/f+lorentzian+white", plot=False)
    result = experiment.analysis.result(run_adaptive(experiment, SimulatedBackend(device, seed=seed)))
    found = result.estimates["model_power_law_exponent"]
    rejected = any(check.name == "named_model" and check.verdict == "fail" for check in result.checks)
    miss = abs(found.value - exponent)
    return Score(
        "inconsistent" if rejected else result.status,
        miss / exponent,
        float(miss < 1.96 * found.stderr),
        len(result.lines),
        is_far_off=miss > decays.FAR * found.stderr,
    )


@dataclass(frozen=True)
class Row:
    title: str
    trial: Callable[[int], Score]
    cases: int


# The slowest come first, so that both cores stay busy to the end.
ROWS = {
    "qubits": Row("`psd`, five kinds of qubit", designed_trains, 15),
    "axes": Row("`axes`", all_axes, 2),
    "bispectrum": Row(
        "`bispectrum`", partial(quantum_bath, "bispectrum", "bispectrum", ["re_s_zzz", "im_s_zzz"]), 2
    ),
    "cross": Row("`cross`", qubit_pair, 6),
    "auto": Row("`auto`, five kinds of qubit", auto_run, 5),
    "imperfect": Row("`auto`, with pulse errors and drift", imperfect_run, 10),
    "named": Row("`auto` with a named model", named_model, 3),
    "quantum": Row("`quantum`", partial(quantum_bath, "quantum", "quantum-bath", ["re_s_minus"]), 3),
    "paper": Row("`psd`, the paper's trains", paper_trains, 12),
    "decays": Row("Decay tables", decay_set, 32),
}

"""`auto` on random qubits with imperfect pulses and drift, each beside the same qubit without them.

Run `python benchmarks/imperfect.py`. It prints a table of docs/auto.md. With `--unmodelled`, each qubit also
has one of three flaws for which the fit has no term. Timed shots are left out, as they would see the
drift as noise. A run that crashes counts as `inconsistent`.
"""

import argparse
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from auto_qubits import Score, decay_time, draw, main_band, score
from imperfect_qubits import UNMODELLED, ChangedBackend, flawed, total_shots
from qubit_families import FAMILIES

from ccqns_experiments import AutoExperiment, run_adaptive
from ccqns_lab import Result
from ccqns_sim import Device, SimulatedBackend

SHOTS = 10**6
FAR_SIGMAS, FAR_SHARE, LEAST_PULSE_ERROR = 5.0, 0.3, 3e-4


@dataclass(frozen=True)
class Outcome:
    """`far` and `covered` are over the points that are measured.

    Attributes:
        decades: How wide the measured band is, and `clean_decades` that of the qubit without flaws.
        pulse_miss: The relative error of the pulse error, or NaN if that is too small to matter.
        excess: The shots that the qubit without flaws took, over the least that its errors need.
    """

    family: str
    flaw: str
    score: Score
    far: int = 0
    covered: float = np.nan
    decades: float = 0.0
    clean_decades: float = np.nan
    pulse_miss: float = np.nan
    has_fluctuator: bool = False
    seconds: float = np.nan
    clean: Score | None = None
    excess: float = np.nan


def run(device: Device, seed: int, flaw: str = "") -> Result:
    experiment, backend = AutoExperiment([0]), SimulatedBackend(device, seed=seed)
    if flaw:
        echo = decay_time(device, 1, list(FAMILIES.values())[seed % len(FAMILIES)].cycle)
        backend = ChangedBackend(
            device, UNMODELLED[flaw](device, echo, np.random.default_rng([seed, 4])), seed
        )
    experiment.analysis.set_options(total_shots=total_shots(device, SHOTS), record=0, plot=False)
    return experiment.analysis.result(run_adaptive(experiment, backend))


def decades(result: Result) -> float:
    omega = result.spectrum().omega[1:]
    return float(np.gradient(np.log10(omega))[result.spectrum().resolved[1:]].sum())


def shots_over_limit(result: Result, device: Device, name: str) -> float:
    """Against the Cramér–Rao limit for the mean squared error of log S over the octaves of the main band.

    One best train gives a decay rate to 2.48/√N, at full contrast. The best design knows T1 and where no
    lines are, and gives each octave shots in proportion to the error that one shot leaves there.
    """
    omega = main_band(device, decay_time(device, 1, FAMILIES[name].cycle))
    if omega.size < 2:
        return np.nan
    truth, octaves = device.spectrum(omega).real, np.log2(omega / omega[0]).astype(int)
    misses, hidden = (
        np.log(result.model.spectrum(omega).real / truth),
        1 + device.relaxation_rate / (4 * truth),
    )
    misses, hidden = np.transpose(
        [(np.median(misses[own]), np.median(hidden[own])) for own in octaves == np.unique(octaves)[:, None]]
    )
    return float(SHOTS * np.sum(misses**2) / (2.48 * hidden.sum()) ** 2)


def qubit(seed: int, *, unmodelled: bool) -> tuple[str, str, Device, Device]:
    """Its family, the flaw that the fit lacks, and the device without and with its flaws."""
    name = list(FAMILIES)[seed % len(FAMILIES)]
    flaw, clean = list(UNMODELLED)[seed % len(UNMODELLED)] * unmodelled, draw(name, seed)
    return name, flaw, clean, flawed(clean, name, seed, SHOTS)


def judged(result: Result, name: str, flaw: str, clean: Device, device: Device) -> Outcome:
    spectrum, measured, errors = result.spectrum(), result.spectrum().resolved, device.pulse_errors
    truth = clean.spectrum(spectrum.omega[measured]).real
    misses, stderr = np.abs(spectrum.value[measured] - truth), spectrum.stderr[measured]
    error, found = errors.loss + errors.leakage, result.estimates.get("pulse_error")
    return Outcome(
        name,
        flaw,
        score(result, clean, FAMILIES[name].cycle),
        far=int(((misses > FAR_SIGMAS * stderr) & (misses > FAR_SHARE * truth)).sum()),
        covered=float(np.mean(misses < 1.96 * stderr)) if truth.size else np.nan,
        decades=decades(result),
        pulse_miss=abs((found.value if found else 0) / error - 1) if error > LEAST_PULSE_ERROR else np.nan,
        has_fluctuator="fluctuator_rate_per_s" in result.estimates,
    )


def trial(seed: int, *, unmodelled: bool = False, clean_below: int = 0) -> Outcome:
    warnings.simplefilter("ignore")
    (name, flaw, clean, device), start = qubit(seed, unmodelled=unmodelled), time.process_time()
    try:
        outcome = judged(run(device, seed, flaw), name, flaw, clean, device)
    except Exception:
        traceback.print_exc()
        return Outcome(name, flaw, Score("inconsistent", np.nan, np.nan, (), 0, 0, 0))
    outcome = replace(outcome, seconds=time.process_time() - start)
    if seed >= clean_below:
        return outcome
    result = run(clean, seed)
    own = score(result, clean, FAMILIES[name].cycle)
    return replace(
        outcome, clean_decades=decades(result), clean=own, excess=shots_over_limit(result, clean, name)
    )


def cells(outcomes: list[Outcome]) -> dict[str, object]:
    scores, compared = (
        [own.score for own in outcomes],
        [own for own in outcomes if np.isfinite(own.clean_decades)],
    )
    misses = [own.pulse_miss for own in outcomes if np.isfinite(own.pulse_miss)]
    kept = sum(own.decades > 0.8 * own.clean_decades for own in compared)
    errors = np.nanquantile([own.error for own in scores], [0.5, 0.9, 1])
    return {
        "Qubits": len(outcomes),
        "`inconsistent`": sum(own.status == "inconsistent" for own in scores),
        "With a far-off point": sum(own.far > 0 and own.score.status != "inconsistent" for own in outcomes),
        "95% intervals that hold": f"{np.nanmean([own.covered for own in outcomes]):.0%}",
        "Error: median / 9 of 10 / worst": " / ".join(f"{error:.1%}" for error in errors),
        "80% of the clean band measured": f"{kept} of {len(compared)}",
        "Pulse error within 25%": f"{sum(miss < 0.25 for miss in misses)} of {len(misses)}",
        "Lines found": f"{sum(own.found for own in scores)} of {sum(own.due for own in scores)}",
        "With a false line or fluctuator": sum(
            own.score.false_lines > 0 or own.has_fluctuator for own in outcomes
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", type=int, default=100)
    parser.add_argument("--clean", type=int, default=20, help="So many are also run without their flaws.")
    parser.add_argument("--first-seed", type=int, default=4000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--unmodelled", action="store_true")
    parser.add_argument("--each", action="store_true", help="Also print every qubit's outcome.")
    given, outcomes = parser.parse_args(), list[Outcome]()
    seeds = range(given.first_seed, given.first_seed + given.qubits)
    work = partial(
        trial,
        unmodelled=given.unmodelled,
        clean_below=given.first_seed + given.clean * (not given.unmodelled),
    )
    with ProcessPoolExecutor(given.workers) as pool:
        for seed, outcome in zip(seeds, pool.map(work, seeds), strict=True):
            outcomes.append(outcome)
            if given.each:
                print(seed, outcome, flush=True)
    kinds = {
        kind: [own for own in outcomes if (own.flaw or own.family) == kind]
        for kind in (*FAMILIES, *UNMODELLED)
    }
    table = [{"": kind} | cells(own) for kind, own in (kinds | {"All": outcomes}).items() if own]
    for row in (table[0].keys(), ["---"] * len(table[0]), *(row.values() for row in table)):
        print("| " + " | ".join(map(str, row)) + " |")
    if clean := [own for own in outcomes if own.clean]:
        errors = np.nanquantile([own.clean.error for own in clean], [0.5, 0.9, 1])
        print(f"\nWithout their flaws, {len(clean)} err by", " / ".join(f"{error:.1%}" for error in errors))
        print(f"Intervals hold {np.nanmean([own.clean.covered for own in clean]):.0%} of the time.")
        print(
            f"The median run takes {np.nanmedian([own.excess for own in clean]):.1f} times the least shots."
        )


if __name__ == "__main__":
    main()

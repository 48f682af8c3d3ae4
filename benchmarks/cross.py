"""The target `cross` on random simulated pairs: accuracy, intervals, false alarms and shared lines.

Run `python benchmarks/cross.py [smooth] [independent] [line]`. It prints the table of docs/cross.md.
"""

import argparse
import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from ccqns_lab import AnalysisOptions, DriveLimits, Measurements, Result, analyze, design_sequences
from ccqns_sim import PairDevice, simulate

HARMONICS, CYCLE, SHOTS = 8, 960e-9, 10_000
LIMITS = DriveLimits(max_rabi=math.tau * 25e6)
OMEGA = math.tau / CYCLE * np.arange(HARMONICS)
KINDS = {"smooth": "Smooth shared noise", "independent": "Independent noise", "line": "A shared line too"}
GRID = np.append(np.linspace(0, 20e6, 161), np.geomspace(22e6, 200e6, 20))


def smooth_spectrum(rng: np.random.Generator) -> np.ndarray:
    """A Lorentzian and a broad bump, in 1/s on the grid."""
    level, cutoff = 10 ** rng.uniform(4.5, 5.0), rng.uniform(1e6, 5e6)
    center, width = rng.uniform(1e6, 7e6), rng.uniform(1e6, 2.5e6)
    bump = sum(np.exp(-(((GRID - side * center) / width) ** 2) / 2) for side in (1, -1))
    return level * (1 / (1 + (GRID / cutoff) ** 2) + rng.uniform(0, 0.5) * bump)


def tabulated(levels: np.ndarray) -> dict:
    return {"kind": "tabulated", "frequency_hz": GRID.tolist(), "level_per_s": levels.tolist()}


def random_pair(kind: str, case: int) -> PairDevice:
    """Own noise stays below the shared noise, so that the coherence is at least 0.5 everywhere."""
    rng = np.random.default_rng([list(KINDS).index(kind), case])
    common, weight = smooth_spectrum(rng), rng.choice([-1, 1]) * rng.uniform(0.6, 1.2)
    qubits = []
    for scale in (1, weight**2):
        own = smooth_spectrum(rng)
        if kind != "independent":
            own *= rng.uniform(0.1, 1) / (own / (scale * common))[GRID < 8e6].max()
        qubits.append(
            {
                "noise": [tabulated(own)],
                "t1_us": rng.uniform(50, 200),
                "detuning_hz": rng.normal(0, 10e3),
                "amplitude_error": rng.normal(0, 0.001),
                "preparation_error": rng.uniform(0, 0.01),
                "read_1_given_0": rng.uniform(0.005, 0.03),
                "read_0_given_1": rng.uniform(0.01, 0.06),
            }
        )
    shared = [{"noise": tabulated(common), "weight": weight, "delay_ns": rng.uniform(-150, 150)}]
    if kind == "line":
        line = {"center_hz": rng.uniform(1.5e6, 6.5e6), "fwhm_hz": rng.uniform(80e3, 250e3)}
        noise = {"kind": "gaussian_line", "height_per_s": rng.uniform(5e4, 1.2e5), **line}
        shared.append({"noise": noise, "weight": rng.choice([-1, 1]) * rng.uniform(0.6, 1.2)})
    return PairDevice(
        qubit0=qubits[0],
        qubit1=qubits[1],
        shared=[] if kind == "independent" else shared,
        zz_hz=rng.uniform(-50e3, 50e3),
        readout_crosstalk=rng.uniform(0, 0.04, 2).tolist(),
        joint_flip=rng.uniform(0, 0.01),
    )


def measured(pair: PairDevice, sequences: list, case: int) -> Result:
    """The result of the adaptive loop."""
    counts: Measurements = simulate(sequences, pair, shots=SHOTS, seed=case, reference=True)
    while True:
        result = analyze(sequences, counts, AnalysisOptions(target="cross", limits=LIMITS))
        if not result.requests:
            return result
        for each in result.requests:
            sequences = [*sequences, each.sequence]
            counts += simulate([each.sequence], pair, shots=each.shots, seed=case)


def scores(pair: PairDevice, result: Result) -> dict[str, float]:
    def at(own: Result, quantity: str) -> np.ndarray:
        spectrum = own.spectrum(quantity)
        return np.array(
            [np.interp(OMEGA, spectrum.omega, each) for each in (spectrum.value, spectrum.stderr)]
        )

    cross = pair.cross_spectrum(OMEGA)
    truth = np.array([*(each.spectrum(OMEGA).real for each in pair.qubits), cross.real, cross.imag])
    parts = [*(at(each, "re_s_plus") for each in result.qubits), at(result, "re_s_01"), at(result, "im_s_01")]
    value, stderr = np.swapaxes(parts, 0, 1)
    misses, norms = np.linalg.norm(value - truth, axis=1), np.linalg.norm(truth, axis=1)
    # Im S₀₁(0) is 0 by symmetry, and has no interval.
    inside = np.abs(value - truth) <= 1.96 * stderr
    zz = result.estimates.get("zz_hz")
    figures = {
        "own error": (misses[:2] / norms[:2]).max(),
        "S01 error": np.hypot(*misses[2:]) / np.hypot(*norms[2:]) if pair.shared else math.nan,
        "own in 95%": inside[:2].mean(),
        "S01 in 95%": inside[2:].ravel()[np.arange(2 * HARMONICS) != HARMONICS].mean(),
        "ZZ in 95%": float(bool(zz) and abs(zz.value - pair.zz_hz) <= 1.96 * zz.stderr),
        "shared": result.checks[0].figures.get("detected", math.nan),
        "sigma": result.checks[0].figures.get("sigma", math.nan),
        "lines": len(result.lines),
        "converged": float(result.status == "converged"),
    }
    if len(pair.shared) > 1:
        true = pair.shared[1]
        near = [
            each for each in result.lines if abs(each.center.value / math.tau - true.noise.center_hz) < 50e3
        ]
        figures["line and sign"] = float(bool(near) and near[0].sign == np.sign(true.weight))
    return figures


def row(kind: str, cases: list[dict[str, float]]) -> Iterator[object]:
    def column(key: str) -> np.ndarray:
        return np.array([each.get(key, math.nan) for each in cases])

    yield KINDS[kind]
    yield f"{column('converged').sum():.0f} of {len(cases)}"
    for errors in (column("own error"), column("S01 error")):
        quantiles = np.quantile(errors, [0.5, 0.9, 1])
        yield " / ".join(f"{each:.1%}" for each in quantiles) if np.isfinite(errors).all() else "–"
    yield ", ".join(f"{column(f'{each} in 95%').mean():.0%}" for each in ("own", "S01", "ZZ"))
    yield f"{column('shared').sum():.0f}"
    yield f"{column('line and sign').sum():.0f}" if kind == "line" else "–"
    yield np.count_nonzero(column("lines") > (kind == "line"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    parser.add_argument("--cases", type=int, default=20)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--each", action="store_true", help="Also print every pair's outcome.")
    given = parser.parse_args()
    sequences = list(design_sequences("cross", HARMONICS, cycle=CYCLE, limits=LIMITS).sequences)
    outcomes: dict[str, list[dict[str, float]]] = {kind: [] for kind in given.kinds}
    for kind, case in product(given.kinds, range(given.first, given.first + given.cases)):
        outcomes[kind].append(own := scores(pair := random_pair(kind, case), measured(pair, sequences, case)))
        if given.each:
            print(kind, case, ", ".join(f"{key} {value:.3g}" for key, value in own.items()), flush=True)
    titles = ["Pairs", "`converged`", "Own spectra", "S₀₁", "95% intervals that hold: own, S₀₁, ZZ"]
    titles += ["Called shared", "Line found, with its sign", "With another line"]
    for cells in (titles, ["---"] * len(titles), *(row(*each) for each in outcomes.items())):
        print("| " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    main()

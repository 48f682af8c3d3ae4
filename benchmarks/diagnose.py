"""`diagnose` on random imperfect qubits with known sources.

Run `python benchmarks/diagnose.py RUNS`, for the figures of docs/sources.md. RUNS keeps one `auto` run of
each bundled qubit, and is filled if it is empty. Those give the trains and shots, and exact_counts.py the
counts. So the trains are not adapted to each random qubit, and its lines lie where the run found some.
"""

import argparse
import time
import traceback
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from exact_counts import Jumps, Qubit, measured, one_over_f
from scipy.optimize import brentq

from ccqns_experiments.cli import main as ccqns
from ccqns_lab import diagnose, read_measurements, read_model, read_sequences

DEVICES = ("transmon", "flux-transmon", "transmon", "flux-transmon", "spin", "transmon", "nv", "ion")
TAU = 2 * np.pi


@dataclass
class Case:
    """`alone` holds each source as a qubit of its own."""

    device: str
    alone: dict[str, Qubit]
    facts: dict[str, float]
    truths: dict[str, float]
    rest: Qubit

    def qubit(self) -> Qubit:
        parts, whole = self.alone.values(), replace(self.rest)
        for name in ("relaxation", "white", "pulse_error", "modes", "tones", "jumps"):
            setattr(whole, name, sum((getattr(part, name) for part in parts), getattr(self.rest, name)))
        return whole

    def shares(self, scale: float) -> dict[str, float]:
        times, whole = scale * np.linspace(0.05, 10, 200), self.qubit()
        past = next(time for time in times if whole.echo(time) < np.exp(-1))
        t2 = brentq(lambda time: whole.echo(time) - np.exp(-1), past - times[0] * 0.999, past)
        return {kind: -np.log(part.echo(t2)) for kind, part in self.alone.items()}


@cache
def design(runs: Path, device: str) -> tuple:
    if not (runs / device).exists():
        ccqns(["run", "auto", "--device", device, "--seed", "1", "--out", str(runs / device)])
    folder = runs / device
    t2 = read_model(folder).t2().value
    return read_sequences(folder / "sequences.csv"), read_measurements(folder / "counts.csv"), t2


def draw(device: str, t2: float, random: np.random.Generator) -> Case:
    """Each source that is there gets a random weight, and together they keep T2 near that of the design."""

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    chances = {
        "transmon": {"relaxation": 1, "one_over_f": 0.5, "white": 0.5, "photons": 0.7, "fluctuator": 0.25},
        "flux-transmon": {"relaxation": 1, "one_over_f": 1, "white": 0.5, "photons": 0.4, "fluctuator": 0.15},
        "spin": {"one_over_f": 1, "white": 0.5, "fluctuator": 0.4},
        "nv": {"relaxation": 1, "fluctuator": 1, "white": 0.7},
        "ion": {"one_over_f": 1, "white": 0.7},
    }[device]
    weights = {kind: between(0.1, 1) for kind, chance in chances.items() if random.random() < chance}
    for kind, factor in {"flux-transmon": {"one_over_f": 3}, "nv": {"relaxation": 0.01, "white": 0.1}}.get(
        device, {}
    ).items():
        weights |= {kind: weights[kind] * factor} if kind in weights else {}
    t2 *= between(0.8, 1.25)
    part = {kind: weight / sum(weights.values()) for kind, weight in weights.items()}
    facts, truths, alone = {}, {}, {"pulse_error": Qubit(pulse_error=between(1e-4, 1.5e-3))}
    if "ransmon" in device:
        kappa = TAU * between(0.4e6, 3e6)
        shift = kappa * between(0.2, 3)
        facts = {
            "resonator_hz": 7e9,
            "resonator_linewidth_hz": kappa / TAU,
            "dispersive_shift_hz": shift / TAU,
        }
        if "photons" in part:
            truths["photon_number"] = part["photons"] / t2 * (kappa**2 + shift**2) / (kappa * shift**2)
            alone["photons"] = Qubit(jumps=[Jumps.photons(truths["photon_number"], kappa, shift)])
    if "relaxation" in part:
        alone["relaxation"] = Qubit(relaxation=2 * part["relaxation"] / t2)
    if "white" in part:
        alone["white"] = Qubit(white=part["white"] / (2 * t2))
    if "one_over_f" in part:
        level = part["one_over_f"] * np.pi / (2 * np.log(2) * t2**2)
        alone["one_over_f"] = Qubit(modes=one_over_f(level, 1e-3 / t2, 1e6 / t2))
        if device == "flux-transmon":
            truths["flux_noise_uphi0"] = between(1, 8)
            facts["flux_slope_hz"] = 1e6 * np.sqrt(level / TAU) / np.pi / truths["flux_noise_uphi0"]
    if "fluctuator" in part and device == "nv":
        rate = between(0.03, 0.3) / t2
        alone["fluctuator"] = Qubit(modes=[(3 * part["fluctuator"] / (rate * t2**3), rate)])
    elif "fluctuator" in part:
        rate = between(2, 15) / t2
        alone["fluctuator"] = Qubit(
            jumps=[Jumps.fluctuator(np.sqrt(6 * part["fluctuator"] * rate / t2), rate)]
        )
    if device == "flux-transmon" and random.random() < 0.5:
        alone["line"] = Qubit(modes=[(between(3e9, 1e10), TAU * (5e3 + 6.2e5j))])
    if device == "nv":
        facts["field_gauss"] = 403.5
        if random.random() < 0.7:
            alone["nuclear_spins"] = Qubit(modes=[(between(1e9, 3e9), TAU * (5e3 + 4.32e5j))])
    if device == "ion" and random.random() < 0.7:
        alone["mains"] = Qubit(tones=[(between(25, 60), TAU * 50), (between(30, 80), TAU * 150)])
    rest = Qubit(
        static_variance={"spin": 20, "nv": 0}.get(device, 1) * between(0.3, 2) / t2**2,
        lock_error=between(1e-4, 1e-3),
        t1_spread=random.uniform(0, 0.2),
        misread=(0.485, 0.485)
        if device == "nv"
        else (random.uniform(0.01, 0.04), random.uniform(0.02, 0.06)),
    )
    return Case(device, alone, facts, truths, rest)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--qubits", type=int, default=60)
    parser.add_argument("--seeds", type=int, nargs="+", help="In place of --first and --qubits.")
    flags = parser.parse_args()
    seeds = flags.seeds or range(flags.first, flags.first + flags.qubits)
    named, false, seconds, misses = 0, 0, [], {"flux_noise_uphi0": [], "photon_number": []}
    for seed in seeds:
        random, device = np.random.default_rng(seed), DEVICES[seed % len(DEVICES)]
        sequences, rows, t2 = design(flags.runs, device)
        case = draw(device, t2, random)
        shares, data = case.shares(t2), measured(case.qubit(), sequences, rows, random)
        began, sources, warnings = time.process_time(), (), ()
        try:
            found = diagnose(*data, facts=case.facts)
            sources, warnings = found.sources, found.warnings
        except Exception:
            traceback.print_exc()
        seconds.append(time.process_time() - began)
        is_named = bool(sources) and sources[0].kind == max(shares, key=shares.get)
        absent = {source.kind for source in sources} - {*shares, "unexplained"}
        named, false = named + is_named, false + bool(absent)
        estimates = {key: own for source in sources for key, own in source.estimates.items()}
        for key, truth in case.truths.items():
            own = estimates.get(key)
            misses[key].append(
                (own.value / truth - 1, (own.value - truth) / own.stderr) if own else (9, np.nan)
            )
        print(
            seed, device, f"{seconds[-1]:.1f} s", "MISSED" * (not is_named), *(f"FALSE {k}" for k in absent)
        )
        print("  true ", *(f"{kind} {shares[kind]:.2f}" for kind in sorted(shares, key=shares.get)[::-1]))
        print(
            "  found",
            *(f"{'/'.join((s.kind, *s.alike))} {s.share.value:.2f}±{s.share.stderr:.2f}" for s in sources),
        )
        print(
            "  ",
            *(f"{key} {misses[key][-1][0]:+.0%} {misses[key][-1][1]:+.1f}σ" for key in case.truths),
            *warnings,
            flush=True,
        )
    print(f"The largest source is named on {named} of {len(seeds)}, and an absent one on {false}.")
    for key, limit in (("flux_noise_uphi0", 0.08), ("photon_number", 0.15)):
        errors, sigmas = np.abs(np.reshape(misses[key], (-1, 2))).T
        print(f"{key}: {(errors < limit).sum()} of {len(errors)} within {limit:.0%},", end=" ")
        print(f"{(sigmas < 1.96).sum()} of {np.isfinite(sigmas).sum()} inside their 95% interval.")
    print(f"CPU time: median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s.")


if __name__ == "__main__":
    main()

"""The target `axes` on random smooth environments, with and without each channel.

Run `python benchmarks/axes.py`. It prints the tables of docs/axes.md.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccqns_experiments import AxesExperiment, run_adaptive
from ccqns_lab import DriveLimits, design_sequences
from ccqns_sim import Device, SimulatedBackend

CYCLE, REPETITIONS, HARMONICS, RABI = 960e-9, 10, 8, 2 * np.pi * 25e6
HERTZ = np.arange(HARMONICS) / CYCLE
CHANNELS = ("z", "x", "y", "amplitude")


@dataclass(frozen=True)
class Outcome:
    """`errors` and `covered` are for the channels that the device has. `invented` names what it lacks."""

    status: str
    sequences: int
    errors: dict[str, float]
    covered: list[bool]
    invented: list[str]
    lines: int


def smooth(random: np.random.Generator, level: float) -> Iterator[tuple[str, float, dict[str, float]]]:
    """A Lorentzian, white noise and 1/f that levels off, which add up to `level` at zero frequency."""
    shares, corner = random.dirichlet([3, 0.7, 1]) * level, random.uniform(0.3, 1) / CYCLE
    yield "lorentzian", shares[0], {"cutoff_hz": random.uniform(1, 4) / CYCLE}
    yield "white", shares[1], {}
    yield "power_law", shares[2], {"reference_hz": corner, "low_cutoff_hz": corner, "high_cutoff_hz": 4e7}


def draw(seed: int, channels: tuple[str, ...]) -> tuple[Device, dict[str, np.ndarray]]:
    random = np.random.default_rng(seed)
    level, noise, drive, truth = random.uniform(5e4, 1.2e5), [], [], {}
    # At the full drive the exponent is 2T·(Ω/2)²·S.
    levels = {"z": level, "x": level / 4, "y": level / 4, "amplitude": 2 / (CYCLE * REPETITIONS * RABI**2)}
    for channel in channels:
        parts = list(smooth(random, levels[channel] * (1 if channel == "z" else random.uniform(0.8, 1.25))))
        tables: list[dict[str, Any]] = [
            {"kind": kind, "level_per_s": size, **rest} for kind, size, rest in parts
        ]
        truth[channel] = Device(noise=tables).spectrum(2 * np.pi * HERTZ).real
        if channel == "amplitude":
            drive += [{"kind": kind, "level_per_hz": size, **rest} for kind, size, rest in parts]
        else:
            noise += [each | {"axis": channel} for each in tables]
    errors = {"read_1_given_0": 0.03, "read_0_given_1": 0.08, "detuning_hz": random.normal(0, 3e3)}
    return Device(noise=noise, drive_noise=drive, t1_us=random.uniform(50, 200), **errors), truth


def trial(seed: int, channels: tuple[str, ...]) -> Outcome:
    device, truth = draw(seed, channels)
    limits = DriveLimits(max_rabi=RABI)
    experiment = AxesExperiment([0], design_sequences("axes", HARMONICS, limits=limits).sequences)
    experiment.analysis.set_options(limits=limits, plot=False)
    data = run_adaptive(experiment, SimulatedBackend(device, seed=seed), shots=10_000)
    result, errors, covered = experiment.analysis.result(data), {}, []
    for channel, true in truth.items():
        value, stderr = (each.real for each in result.model.spectrum_with_stderr(2 * np.pi * HERTZ, channel))
        errors[channel] = float(np.linalg.norm(value - true) / np.linalg.norm(true))
        covered += (np.abs(value - true) < 1.96 * stderr).tolist()
    held = [each.name for each in result.model.noise.terms]
    invented = [name for name in held if name not in truth]
    return Outcome(
        result.status, len(data.metadata["sequences"]), errors, covered, invented, len(result.lines)
    )


def row(name: str, outcomes: list[Outcome]) -> Iterator[object]:
    yield name
    yield f"{sum(each.status == 'converged' for each in outcomes)} of {len(outcomes)}"
    yield max(each.sequences for each in outcomes)
    for channel in CHANNELS:
        errors = [each.errors[channel] for each in outcomes if channel in each.errors]
        yield " / ".join(f"{each:.1%}" for each in np.quantile(errors, [0.5, 0.9, 1])) if errors else "–"
    yield f"{np.mean([held for each in outcomes for held in each.covered]):.0%}"
    yield sum(bool(each.invented) for each in outcomes)
    yield sum(each.lines > 0 for each in outcomes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environments", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=20, help="Those below 20 shaped the design.")
    parser.add_argument("--each", action="store_true", help="Also print every environment's outcome.")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.environments)
    fewer = [("z",), ("z", "x"), ("z", "y", "amplitude"), ("z", "amplitude"), ("z", "x", "y")]
    kinds = {"All four": [CHANNELS], "One to three absent": fewer}
    outcomes: dict[str, list[Outcome]] = {name: [] for name in kinds}
    for seed in seeds:
        for name, choices in kinds.items():
            outcomes[name].append(outcome := trial(seed, choices[seed % len(choices)]))
            if arguments.each:
                print(name, seed, outcome, flush=True)
    titles = ["Channels", "`converged`", "Most sequences", "z", "x", "y", "Drive", "95% intervals that hold"]
    titles += ["With a false channel or cross-spectrum", "With a false line"]
    for cells in (titles, ["---"] * len(titles), *(row(*each) for each in outcomes.items())):
        print("| " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    main()

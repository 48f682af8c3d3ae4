"""Other people's measurements, beside their authors' own figures.

Run `python benchmarks/measured.py FOLDER`. It prints the table of docs/accuracy.md, which says where each
file comes from. None of them is part of the project.
"""

import argparse
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ccqns_lab import DecayPoint, Result, analyze_decay, import_decay, read_decay
from ccqns_lab.plot.wording import amount, label


@dataclass(frozen=True)
class Case:
    """`published` holds the authors' values and errors, by our keys. `line_hz` is the clearest line."""

    name: str
    points: list[DecayPoint]
    published: dict[str, tuple[float, float]]


def cases(folder: Path) -> Iterator[Case]:
    yield Case("NV centre", read_decay(folder / "nv_diamond.csv"), {"line_hz": (432e3, 0)})
    yield Case("NV centre at 528 G", read_decay(folder / "nv_528_gauss.csv"), {"line_hz": (565e3, 0)})
    yield Case("Spin ensemble", read_decay(folder / "spin_ensemble_xy8.csv"), {})
    silicon = {
        "high_43": {"t2_star_s": (3.95e-6, 0.09e-6), "t2_echo_s": (7.43e-6, 0.10e-6)},
        "high_216": {"t2_echo_s": (11.19e-6, 0.65e-6)},
        "low_130": {"t2_star_s": (10.02e-6, 0.32e-6), "t2_echo_s": (23.68e-6, 2.68e-6)},
    }
    for name, published in silicon.items():
        yield Case(f"Silicon, {name}", read_decay(folder / "silicon" / f"{name}.csv"), published)
    trio = [
        each for name in ("t1", "echo", "ramsey") for each in import_decay(folder / f"quantify/{name}.hdf5")
    ]
    times = {"t1_s": 7.716e-6, "t2_star_s": 10.43e-6, "t2_echo_s": 13.61e-6, "fringe_hz": 166.6e3}
    yield Case("Quantify transmon", trio, {key: (value, 0) for key, value in times.items()})
    published = {"t2_star_s": (2.63e-6, 0.22e-6), "fringe_hz": (1.259e6, 0.0)}
    yield Case("qibocal transmon", import_decay(folder / "qibocal/data.npz", family="ramsey"), published)
    scans = [
        import_decay(folder / f"qudi/XY{n}.dat", family="xy", pulses=n, pulse_width=12.85e-9)
        for n in (4, 8, 12)
    ]
    yield Case("Qudi NV centre, all", [each for scan in scans for each in scan], {"line_hz": (1.374e6, 0)})
    yield Case("Qudi NV centre, XY8", scans[1], {"line_hz": (1.374e6, 0)})


def found(result: Result, key: str) -> tuple[float, float]:
    if key == "line_hz":
        center = max(result.lines, key=lambda line: line.weight.value / line.weight.stderr).center
        return center.value / math.tau, center.stderr / math.tau
    return result.estimates[key].value, result.estimates[key].stderr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    print(
        "| Data | Status | χ² a degree of freedom | Held-out rms | Figure | Here | Published |\n|---"
        + "|---" * 6
        + "|"
    )
    for case in cases(parser.parse_args().folder):
        result = analyze_decay(case.points)
        goodness, holdout = (check.figures for check in result.checks)
        chi2 = goodness["chi2"] / goodness["degrees_of_freedom"]
        opening = f"| {case.name} | `{result.status}` | {chi2:.2f} | {holdout['rms_error']:.2g} |"
        for key, published in case.published.items():
            unit = "Hz" if key.endswith("_hz") else "s"
            ours, theirs = (amount(value, unit, stderr) for value, stderr in (found(result, key), published))
            print(f"{opening} {label(key)} | {ours} | {theirs} |")
            opening = "| | | | |"
        if not case.published:
            print(f"{opening} | | |")


if __name__ == "__main__":
    main()

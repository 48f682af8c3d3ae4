"""`ccqns import`."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ccqns_experiments.cli.display import say, show_table
from ccqns_experiments.cli.paths import require_output_file
from ccqns_lab.core.decays import DecayPoint, sweep_labels
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import squashed
from ccqns_lab.io.decay import import_decay, write_decay
from ccqns_lab.io.importing.asking import Unsaid
from ccqns_lab.io.importing.formats import data_file
from ccqns_lab.io.system import command_line
from ccqns_lab.plot.wording import amount


def import_file(source: Path, out: Path | None, flags: dict[str, Any]) -> None:
    """`flags` holds only what was given."""
    if out:
        require_output_file(out, data_file(source))
        _require_no_other_data(out)
    try:
        points = import_decay(source, **_choices(flags))
    except Unsaid as question:
        raise question.as_command(source, out or f"{source.stem}_decay.csv") from None
    show_table(_sweeps(points))
    if out is None:
        raise InputError("--out must name a file for the table, but is missing.")
    write_decay(out, points)
    say(f"Wrote {len(points)} points to {out}.")
    say(f"Next: {command_line(['ccqns', 'analyze', '--decay', out, '--out', 'result'])}")


def _require_no_other_data(out: Path) -> None:
    """With `--out *.hdf5`, or FILE and --out swapped, a measurement would be lost."""
    if out.is_file():
        with out.open("rb") as stream:
            start = stream.read(100).decode(errors="replace")
        if start.strip() and not squashed(start).startswith("pulsestotalns"):
            raise InputError(
                f"--out must be a new file or an earlier decay table, but {out} holds other data."
            )


def _choices(flags: dict[str, Any]) -> dict[str, Any]:
    choices = dict(flags)
    for name in choices.keys() & {"pulses", "shots"}:
        with suppress(ValueError):  # Then it names an array.
            choices[name] = float(choices[name])
    if "pulse_width_ns" in choices:
        choices["pulse_width"] = choices.pop("pulse_width_ns") / 1e9
    if "rabi_mhz" in choices:
        choices["rabi"] = choices.pop("rabi_mhz") * 1e6 * math.tau
    if "where" in choices:
        if bare := [each for each in choices["where"] if "=" not in each]:
            raise InputError(f"--where must have the form ARRAY=VALUE, but is {bare[0]!r}.")
        choices["where"] = dict(each.split("=", 1) for each in choices["where"])
    return choices


def _sweeps(points: Sequence[DecayPoint]) -> Iterator[tuple[str, str]]:
    """What was read, so that a wrong unit or time axis shows at once."""
    sweeps = defaultdict(list)
    for point, label in zip(points, sweep_labels(points), strict=True):
        sweeps[label].append(point)
    for label, own in sweeps.items():
        first, last = (amount(end(point.total for point in own), "s") for end in (min, max))
        errors = "" if own[0].shots else " with errors" if any(point.stderr for point in own) else ""
        yield label, f"{len(own)} points of {own[0].reading}{errors}, at total times from {first} to {last}"

"""`ccqns import`."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ccqns_experiments.cli.display import say, show_table
from ccqns_experiments.cli.paths import require_output_file
from ccqns_lab.core.coordinates import listed, one_working_point, values_by_name
from ccqns_lab.core.decays import DecayPoint, sweep_labels
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import squashed
from ccqns_lab.io.decay import import_decay, write_decay
from ccqns_lab.io.importing.asking import Unsaid, flags_of
from ccqns_lab.io.importing.formats import data_file
from ccqns_lab.io.system import command_line
from ccqns_lab.plot.wording import amount


def import_files(sources: Sequence[Path], out: Path | None, flags: dict[str, Any]) -> None:
    """`flags` holds only what was given."""
    if out:
        for source in sources:
            require_output_file(out, data_file(source))
        _require_no_other_data(out)
    try:
        points = import_decay(list(sources), **_choices(flags))
    except Unsaid as question:
        raise question.as_command(sources, out or f"{sources[0].stem}_decay.csv") from None
    show_table([*_sweeps(points), *_columns(points)])
    if out is None:
        raise InputError("--out must name a file for the table, but is missing.")
    write_decay(out, points)
    say(f"Wrote {len(points)} points to {out}.")
    if where := one_working_point(points):
        say(f"A spectrum is of one {' and one '.join(where)}, so choose which to analyse.")
    following = ["ccqns", "analyze", "--decay", out, *flags_of({"where": where}), "--out", "result"]
    say(f"Next: {command_line(following)}")


def wanted_values(pairs: Sequence[str]) -> dict[str, str]:
    """Of the flag --where."""
    if bare := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"--where must have the form NAME=VALUE, but is {bare[0]!r}.")
    wanted = {name.strip(): value for name, _, value in (pair.partition("=") for pair in pairs)}
    if len(wanted) < len(pairs):
        raise InputError("--where must give one value for each name, but gives a name twice.")
    return wanted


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
    for name in choices.keys() & {"pulse_width_ns", "time_offset_ns", "spacing_ns"}:
        choices[name.removesuffix("_ns")] = choices.pop(name) / 1e9
    if "rabi_mhz" in choices:
        choices["rabi"] = choices.pop("rabi_mhz") * 1e6 * math.tau
    if "where" in choices:
        choices["where"] = wanted_values(choices["where"])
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


def _columns(points: Sequence[DecayPoint]) -> Iterator[tuple[str, str]]:
    for name, values in values_by_name(points).items():
        yield f"Column {name}", f"{len(values):,} values: " * (len(values) > 1) + listed(values)

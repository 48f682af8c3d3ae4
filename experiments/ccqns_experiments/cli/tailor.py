"""`ccqns tailor`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ccqns_experiments.cli.display import progress, say, show_table
from ccqns_experiments.cli.outcome import warn
from ccqns_experiments.cli.paths import require_output_file
from ccqns_experiments.storage import folder as files
from ccqns_lab.control.spin_lock import limits_of
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.design.tailoring.advice import Advice, fit_doubts
from ccqns_lab.design.tailoring.gate import tailor_gate
from ccqns_lab.design.tailoring.idle import tailor_idle
from ccqns_lab.io.decay import read_decay
from ccqns_lab.io.limits import LimitsTable
from ccqns_lab.io.results import read_model, read_summary
from ccqns_lab.io.sequences import read_sequences, write_sequences
from ccqns_lab.io.settings import validate
from ccqns_lab.io.writing import write_atomically
from ccqns_lab.plot.advice import advice_figure, budget_rows, figure_of, recommendation
from ccqns_lab.plot.canvas import png
from ccqns_lab.plot.wording import amount
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.posterior import Bands

_KEPT = (
    files.SEQUENCES,
    files.COUNTS,
    files.DECAY,
    files.SUMMARY,
    files.SETTINGS,
    "model.json",
    "spectrum.csv",
)


def tailor_file(
    folder: Path, out: Path, idle_us: float | None, gate: Literal["x", "sx"] | None, given: dict[str, Any]
) -> None:
    """`given` holds the limits that flags set."""
    if (idle_us is None) == (gate is None):
        raise InputError(
            f"tailor must have one of --idle-us and --gate, but has {'neither' if gate is None else 'both'}."
        )
    if gate and "max_pulses" in given:
        raise InputError("--max-pulses must only be given with --idle-us, but --gate is given.")
    require_output_file(out, *(folder / name for name in _KEPT))
    if several := files.qubit_folders(folder):
        raise InputError(f"RUN_DIR must be one qubit's folder, such as {several[0]}, but holds several.")
    model, summary = read_model(folder), read_summary(folder)
    (limits, source), measured = _limits(folder, given), stored_bands(summary, model)
    with progress("Designing"):
        if gate:
            advice = tailor_gate(model, gate, limits, measured=measured)
        else:
            advice = tailor_idle(model, (idle_us or 0) / 1e6, limits, measured=measured)
    write_sequences(out, advice.sequences)
    say(f"Limits, from {source}: {', '.join(_in_words(limits))}.\n")
    _show(advice, model)
    for doubt in (*fit_doubts(summary.get("status", ""), summary.get("target", "")), *advice.warnings):
        warn(doubt)
    say(f"Wrote {len(advice.sequences)} sequences to {out}, the best first.")
    if out.is_file():
        plot = out.with_name(f"{out.stem}_design.png")
        write_atomically(plot, png(advice_figure(advice, model, measured)))
        say(f"Plot: {plot}")


def stored_bands(summary: dict[str, Any], model: NoiseModel) -> Bands:
    """Where the stored result gives the spectrum or bounds it, in rad/s."""
    try:
        if bands := summary.get("bands"):
            hertz = [(band["low_hz"], band["high_hz"]) for band in bands if band["kind"] != "gap"]
        else:
            ends = [0, *np.ravel(summary.get("unresolved_hz", [])), model.bins.top / math.tau]
            hertz = list(zip(ends[::2], ends[1::2], strict=True))
        return [(math.tau * low, math.tau * high) for low, high in hertz if high > low * (1 + 1e-6)]
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{files.SUMMARY} must be as it was written, but is damaged: {error!r}.") from None


def _limits(folder: Path, given: dict[str, Any]) -> tuple[DriveLimits, str]:
    """With where they come from. Flags override the folder's."""
    stored, source = files.read_settings(folder).analysis.limits, "the folder's settings"
    if stored is None and (found := _limits_of_data(folder)):
        stored, source = LimitsTable.of(found), "the pulses that were measured"
    if stored is None and not given.keys() & {"max_rabi_mhz", "min_width_ns"}:
        raise InputError(
            f"The drive's limits must be known, but {folder} does not give them. "
            "Give --max-rabi-mhz, or --min-width-ns for the narrowest pulse, or both."
        )
    source = "the flags" if stored is None else source + " and the flags" * bool(given)
    return validate(LimitsTable, (stored or LimitsTable()).model_dump() | given).limits(), source


def _limits_of_data(folder: Path) -> DriveLimits | None:
    if (folder / files.SEQUENCES).is_file():
        sequences = read_sequences(folder / files.SEQUENCES)
        if any(sequence.pulses for sequence in sequences):
            return limits_of(sequences)
    if (folder / files.DECAY).is_file():
        widths = [each.pulse_width for each in read_decay(folder / files.DECAY) if each.pulse_width]
        if widths:
            # A decay table's π pulses count as rectangular, which has the lowest peak.
            return DriveLimits(min_width=min(widths), max_rabi=math.pi / min(widths))
    return None


def _in_words(limits: DriveLimits) -> Iterator[str]:
    yield f"pulses from {amount(limits.min_width, 's')} on a grid of {amount(limits.grid, 's')}"
    if limits.max_rabi:
        yield f"a Rabi rate up to {amount(limits.max_rabi / math.tau, 'Hz')}"
    if limits.max_pulses:
        yield f"at most {limits.max_pulses} pulses"


def _show(advice: Advice, model: NoiseModel) -> None:
    _show_columns(
        ("Sequence", "Pulses", "Length", "Infidelity", "With the drive 1% off"),
        *(
            (
                candidate.sequence.name,
                str(len(candidate.sequence.pulses)),
                amount(candidate.sequence.duration, "s"),
                figure_of(candidate.infidelity),
                figure_of(candidate.miscalibrated),
            )
            for candidate in advice.candidates
        ),
    )
    _show_columns(
        (f"Error of {advice.sequences[0].name}", "Part", "Share", "Removing it gains"),
        *((row.source, row.part, f"{row.share:.0%}", row.gain) for row in budget_rows(advice.budget, model)),
    )
    say(recommendation(advice))


def _show_columns(*rows: tuple[str, ...]) -> None:
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    show_table((row[0], "".join(map(str.ljust, row[1:], widths[1:])).rstrip()) for row in rows)
    say("")

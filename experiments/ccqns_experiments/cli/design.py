"""`ccqns design`."""

from pathlib import Path
from typing import Any, Literal

from ccqns_experiments.cli.display import progress, reference_advice, say, show_table
from ccqns_experiments.cli.outcome import warn
from ccqns_experiments.cli.paths import require_output_file
from ccqns_lab.control.requests import Request
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import AnalysisOptions, Target
from ccqns_lab.core.parallel import connect
from ccqns_lab.design.auto_policy import first_requests
from ccqns_lab.design.request import design_sequences
from ccqns_lab.io.limits import LimitsTable
from ccqns_lab.io.sequences import write_requests, write_sequences
from ccqns_lab.io.writing import write_atomically


def design_file(
    target: Target | Literal["auto"],
    harmonics: int | None,
    out: Path,
    limits: dict[str, Any],
    request: dict[str, Any],
    *,
    scheduler: str | None,
) -> None:
    require_output_file(out)
    if (harmonics is None) != (target == "auto"):
        raise InputError(
            f"--harmonics must be given for any target but auto, but is {harmonics or 'missing'} for "
            f"{target}."
        )
    if harmonics is None or target == "auto":
        write_requests(
            out, requests := first_requests(AnalysisOptions(limits=LimitsTable(**limits).limits()))
        )
        say(f"Wrote {len(requests)} sequences to {out}. Measure them, then run `ccqns analyze`.")
        say(reference_advice(requests, "psd"))
        return
    with connect(scheduler) as client, progress("Designing"):
        made = design_sequences(
            target, harmonics, limits=LimitsTable(**limits).limits(), client=client, **request
        )
    asked = [Request(sequence, request["shots"]) for sequence in made.sequences]
    if target == "cross":
        write_requests(out, asked)
    else:
        write_sequences(out, made.sequences)
    show_table((name, f"{value:.4g}") for name, value in made.figures.items())
    for doubt in made.warnings:
        warn(doubt)
    say(f"Wrote {len(made.sequences)} sequences to {out}.")
    say(reference_advice(asked, target))
    if out.is_file():
        from ccqns_lab.plot.canvas import png
        from ccqns_lab.plot.figures import design_figure

        plot = out.with_name(f"{out.stem}_design.png")
        write_atomically(plot, png(design_figure(made)))
        say(f"Plot: {plot}")

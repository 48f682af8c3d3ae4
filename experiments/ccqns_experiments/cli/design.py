"""`ccqns design`."""

from pathlib import Path
from typing import Any

from ccqns_experiments.cli.display import progress, say, show_table
from ccqns_experiments.cli.outcome import warn
from ccqns_experiments.cli.paths import require_output_file
from ccqns_experiments.storage.settings import LimitsTable
from ccqns_lab.core.options import Target
from ccqns_lab.core.parallel import connect
from ccqns_lab.design.request import design_sequences
from ccqns_lab.io.sequences import write_sequences
from ccqns_lab.io.writing import write_atomically


def design_file(
    target: Target,
    harmonics: int,
    out: Path,
    limits: dict[str, Any],
    request: dict[str, Any],
    *,
    scheduler: str | None,
) -> None:
    require_output_file(out)
    with connect(scheduler) as client, progress("Designing"):
        made = design_sequences(
            target, harmonics, limits=LimitsTable(**limits).limits(), client=client, **request
        )
    write_sequences(out, made.sequences)
    show_table((name, f"{value:.4g}") for name, value in made.figures.items())
    for doubt in made.warnings:
        warn(doubt)
    say(f"Wrote {len(made.sequences)} sequences to {out}.")
    if out.is_file():
        from ccqns_lab.plot.canvas import png
        from ccqns_lab.plot.figures import design_figure

        plot = out.with_name(f"{out.stem}_design.png")
        write_atomically(plot, png(design_figure(made)))
        say(f"Plot: {plot}")

"""Which plots a result or a design gets, and what their captions say."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ccqns_lab.control.channels import CROSS_CHANNELS
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.conventions import axis_label
from ccqns_lab.core.errors import require_one_of
from ccqns_lab.core.records import CombMatrix
from ccqns_lab.design.result import Design
from ccqns_lab.plot import bispectrum, control
from ccqns_lab.plot.canvas import (
    PANEL_INCHES,
    frequency_axis,
    legend_above,
    new_figure,
    new_panel,
    own_style,
    spectrum_axis,
    styled,
)
from ccqns_lab.plot.decades import draw_decades
from ccqns_lab.plot.diagnostics import draw_diagnostic, draw_residuals, draw_scores, windows
from ccqns_lab.plot.pair import drawn_trains, pair_panels
from ccqns_lab.plot.spectrum import Truth, band_top, draw_spectrum, spectra_of
from ccqns_lab.plot.wording import symbol
from ccqns_lab.results.result import Result

Section = Literal["spectra", "coherence", "bispectra", "data", "checks", "loop", "sequences"]

_WITH_RESIDUALS = 4.4  # Inches.
_SECOND_ORDER = {
    "re_s_plus": "The power spectrum.",
    "im_s_plus": "The dispersive part, which causality ties to the power spectrum.",
    "re_s_minus": "The commutator spectrum, which is zero for classical noise.",
    "im_s_minus": "Inferred from the commutator spectrum by causality, not measured.",
    "re_s_xx": "The noise on x, in the rotating frame.",
    "re_s_yy": "The noise on y, in the rotating frame.",
    "s_amplitude": "The noise in the drive's amplitude.",
    **dict.fromkeys(CROSS_CHANNELS, "A cross-spectrum of two axes."),
}


@dataclass(frozen=True)
class Plot:
    """One panel, not yet drawn."""

    name: str
    section: Section
    title: str
    caption: str
    draw: Callable[[Axes], None]
    height: float = PANEL_INCHES[1]

    @own_style()
    def figure(self) -> Figure:
        figure, axes = new_panel(self.height)
        self.draw(axes)
        return figure


def result_figures(result: Result, sequences: Sequence[PulseSequence] = ()) -> dict[str, Figure]:
    """The report's plots by name. The first is the power spectrum."""
    return {plot.name: plot.figure() for plot in result_plots(result, sequences)}


def plot_result(result: Result, name: str = "re_s_plus", *, ax: Axes | None = None) -> Axes:
    """Draw one of the report's plots, on your own axes and in your own style, or on a new figure.

    Args:
        result: From an analysis, or from `read_result`.
        name: That of its file in report_plots/, such as `re_s_plus`, `decay` or `t2_cpmg`.
        ax: The axes to draw on.

    Returns:
        The axes. `ax.figure.savefig` writes PDF and SVG too.

    Examples:
        >>> from pathlib import Path
        >>> from ccqns_lab import DecayPoint, analyze_decay
        >>> points = [DecayPoint(1, t, np.exp(-t / 50e-6), 0.002) for t in np.linspace(2e-6, 150e-6, 30)]
        >>> plot_result(analyze_decay(points)).figure.savefig("spectrum.pdf")
        >>> Path("spectrum.pdf").read_bytes()[:4]
        b'%PDF'
    """
    plots = {plot.name: plot for plot in result_plots(result, ())}
    require_one_of("The plot's name", name, plots)
    if ax is None:
        return plots[name].figure().axes[0]
    plots[name].draw(ax)
    return ax


def result_plots(
    result: Result, sequences: Sequence[PulseSequence], truth: Truth | None = None
) -> list[Plot]:
    # The trains of `auto` are hundreds of one shape, which drawings would not tell apart.
    designed = [train for train in drawn_trains(sequences) if not train.purpose.kind]
    return [
        *_spectrum_plots(result, truth),
        *_bispectrum_plots(result),
        *_check_plots(result),
        *_control_plots(designed, result.matrices, band_top(result)),
    ]


@own_style()
def design_figure(design: Design) -> Figure:
    """A design's pulses, filters, G matrices, leakage and expected errors, on one sheet."""
    reach = max((np.abs(each.omega).max() for each in design.expected), default=0.0)
    plots = list(_control_plots(design.sequences, design.matrices, 1.5 * reach))
    draws = [plot.draw for plot in plots]
    draws.append(partial(control.draw_leakage, sequences=design.sequences, leakage=design.leakage))
    if design.expected:
        draws.append(partial(_draw_expected, design=design))
    heights = [control.rows_height(len(design.sequences))] + [PANEL_INCHES[1]] * ((len(draws) - 1) // 2)
    figure = new_figure(2.1 * PANEL_INCHES[0], sum(heights), ConstrainedLayoutEngine())
    cells = figure.subfigures(len(heights), 2, height_ratios=heights, squeeze=False)
    for draw, cell in zip(draws, cells.flat, strict=False):
        draw(styled(cell.add_subplot()))
    return figure


def _spectrum_plots(result: Result, truth: Truth | None) -> Iterator[Plot]:
    if result.qubits:
        yield from (Plot(panel[0], "spectra", *panel[1:]) for panel in pair_panels(result, truth))
    if result.bands:
        caption = "Colours say which measurement constrains each band."
        yield Plot(
            "re_s_plus", "spectra", "Re S̃⁽⁺⁾", caption, partial(draw_decades, result=result, truth=truth)
        )
    for quantity, caption in _SECOND_ORDER.items():
        if spectra_of(result, quantity) and not (result.bands and quantity.endswith("plus")):
            known = truth if quantity.endswith("plus") else None
            draw = partial(draw_spectrum, result=result, quantity=quantity, truth=known)
            yield Plot(quantity, "spectra", symbol(quantity), caption, draw)


def _bispectrum_plots(result: Result) -> Iterator[Plot]:
    for quantity in ("re_s_zzz", "im_s_zzz", "re_s_xzz", "im_s_xzz"):
        if spectra := spectra_of(result, quantity):
            title = symbol(quantity)
            caption = f"The {spectra[0].estimator} estimate. Outside its domain it follows by symmetry."
            yield Plot(
                quantity, "bispectra", title, caption, partial(bispectrum.draw_map, spectrum=spectra[0])
            )
            draw = partial(bispectrum.draw_values, spectra=spectra)
            yield Plot(f"{quantity}_values", "bispectra", title, "At each point of the domain.", draw)


def _check_plots(result: Result) -> Iterator[Plot]:
    for diagnostic in result.diagnostics:
        parts = windows(diagnostic)
        for number, part in enumerate(parts, 1):
            suffix, caption = (f"_{number}", f"Window {number} of {len(parts)}.") if parts[1:] else ("", "")
            draw = partial(draw_diagnostic, diagnostic=part)
            if any(series.residual is not None for series in diagnostic.series):
                caption = f"{caption} Below are the residuals, in standard errors.".strip()
                yield Plot(diagnostic.name + suffix, "data", diagnostic.title, caption, draw, _WITH_RESIDUALS)
            else:
                section: Section = "coherence" if diagnostic.name == "t2_cpmg" else "checks"
                yield Plot(diagnostic.name + suffix, section, diagnostic.title, caption, draw)
    if any(iteration.scores.size for iteration in result.iterations):
        caption = "How far each interval departs from causality. A flagged one is shaded."
        yield Plot("scores", "loop", "Scores", caption, partial(draw_scores, iterations=result.iterations))
        caption = "Measured Im S̃⁽⁺⁾ against the transform of Re S̃⁽⁺⁾. A hidden line flips the sign."
        draw = partial(draw_residuals, iterations=result.iterations)
        yield Plot("residuals", "loop", "Residuals", caption, draw)


def _control_plots(
    sequences: Sequence[PulseSequence], matrices: Sequence[CombMatrix], top: float | None
) -> Iterator[Plot]:
    if drawn := control.drawable(sequences):
        height = control.rows_height(len(drawn))
        which = (
            ""
            if len(drawn) == len(sequences)
            else f" Of {len(sequences):,} sequences, {len(drawn)} are shown."
        )
        two_curves = len(drawn) <= control.MOST_CURVES and not all(each.drives_y_only for each in drawn)
        colours = " Curves are blue for y and orange for x." * two_curves
        draw = partial(control.draw_pulses, sequences=drawn)
        yield Plot(
            "pulses", "sequences", "Pulses", f"The drive over one cycle.{colours}{which}", draw, height
        )
        draw = partial(control.draw_filters, sequences=drawn, top=top)
        yield Plot(
            "filters", "sequences", "Filters", f"Where each train senses the noise.{which}", draw, height
        )
    for number, matrix in enumerate(matrices, 1):
        caption = "The weight of each comb point in each sequence's signal." if number == 1 else ""
        yield Plot(
            f"g_matrix_{number}",
            "sequences",
            matrix.label,
            caption,
            partial(control.draw_matrix, matrix=matrix),
        )


def _draw_expected(axes: Axes, design: Design) -> None:
    """The shot noise that each comb point will have."""
    flat = all(each.omega.ndim == 1 for each in design.expected)
    per_unit = frequency_axis(axes, max(each.omega.max() for each in design.expected)) if flat else 1.0
    for each in design.expected:
        x = each.omega / per_unit if flat else np.arange(len(each.omega))
        axes.plot(x, each.stderr, "o-", ms=4, lw=1, label=axis_label(each.quantity).partition(" (1/s)")[0])
    if not flat:
        axes.set_xlabel("Point of the principal domain")
    axes.set_ylim(bottom=0)
    convention = axis_label("re_s_plus").partition(" (1/s)")[2]
    spectrum_axis(axes.yaxis, f"Expected standard error (1/s){convention}")
    legend_above(axes, columns=4)

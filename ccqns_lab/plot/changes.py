"""Two results side by side: the verdict in words, and its plots."""

import math
from collections.abc import Iterator, Mapping
from itertools import groupby

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ccqns_lab.core.conventions import axis_label
from ccqns_lab.plot.canvas import BLUE, GREY, INK, ORANGE, legend_above, literal, new_panel, own_style
from ccqns_lab.plot.wording import amount, label
from ccqns_lab.results.comparison import Comparison
from ccqns_lab.results.result import Result

LINE_STATES = {
    "gained": "is new",
    "lost": "is gone",
    "stronger": "is stronger",
    "weaker": "is weaker",
    "same": "is as it was",
    "unseen": "shows in one run only, but the other could have missed it",
}


def hertz(omega: float) -> str:
    return amount(float(f"{omega / math.tau:.3g}"), "Hz")


def findings_of(comparison: Comparison) -> Iterator[str]:
    """One sentence for each change, or one that says how large a change could hide."""
    for sign, group in groupby(comparison.bands, lambda band: band.changed * np.sign(band.ratio.value - 1)):
        if sign:
            bands = list(group)
            span = f"From {hertz(bands[0].low)} to {hertz(bands[-1].high)}"
            yield f"{span} the noise {_moved([band.ratio.value for band in bands])}."
    for line in comparison.lines:
        if line.state not in ("same", "unseen"):
            yield f"The line at {hertz(line.center)} {LINE_STATES[line.state]}."
    for key, change in comparison.figures.items():
        if change.changed:
            yield f"{label(key)} {_moved([change.ratio.value])}."
    if not comparison.changed:
        yield "Nothing changed by more than the errors and ordinary drift."
        if comparison.bands:
            best, worst = np.quantile([band.ratio.stderr for band in comparison.bands], [0, 1])
            yield f"The bands' ratios have errors of {best:.0%} to {worst:.0%}. Three times that could hide."


def _moved(ratios: list[float]) -> str:
    if not np.isfinite(ratios).all():
        return "rose from about 0"
    extreme, most = (
        max(ratios, key=lambda ratio: abs(math.log(max(ratio, 1e-9)))),
        "up to " * (len(ratios) > 1),
    )
    if not 0.2 < extreme < 2:
        factor = amount(float(f"{max(extreme, 1 / max(extreme, 1e-9)):.2g}"))
        return f"{'rose' if extreme > 1 else 'fell'} by a factor of {most}{factor}"
    return f"{'rose' if extreme > 1 else 'fell'} by {most}{abs(extreme - 1):.0%}"


@own_style()
def spectra_figure(results: Mapping[str, Result]) -> Figure:
    figure, axes = new_panel()
    for (name, result), colour in zip(results.items(), (BLUE, ORANGE), strict=True):
        spectrum = result.spectrum()
        shown = np.asarray(spectrum.resolved) & (spectrum.omega > 0) & (spectrum.value > 0)
        x, value = spectrum.omega / math.tau, np.where(shown, spectrum.value, np.nan)
        factor = np.exp(1.96 * np.minimum(spectrum.stderr / value, 1))
        axes.fill_between(x, value / factor, value * factor, color=colour, alpha=0.25, lw=0)
        axes.plot(x, value, color=colour, lw=1.3, label=literal(name, 24))
        for line in result.lines:
            axes.axvline(line.center.value / math.tau, color=colour, lw=0.9, ls=":")
    axes.set(xscale="log", yscale="log", xlabel="Frequency (Hz)", ylabel=axis_label("re_s_plus"))
    legend_above(axes)
    return figure


@own_style()
def ratio_figure(comparison: Comparison) -> Figure:
    figure, axes = new_panel()
    axes.axhline(1, color=INK, lw=0.8)
    for is_changed, colour, name in ((False, GREY, "Within errors and drift"), (True, ORANGE, "Changed")):
        if bands := [band for band in comparison.bands if band.changed == is_changed]:
            low, high, ratio, stderr = np.transpose(
                [
                    (own.low / math.tau, own.high / math.tau, own.ratio.value, own.ratio.stderr)
                    for own in bands
                ]
            )
            middle, factor = np.sqrt(low * high), np.exp(np.minimum(stderr / ratio, 1))
            errors = [ratio - ratio / factor, ratio * factor - ratio], [middle - low, high - middle]
            axes.errorbar(middle, ratio, *errors, fmt="o", ms=3, lw=1, color=colour, label=name)
    axes.set(xscale="log", yscale="log", xlabel="Frequency (Hz)", ylabel="Spectrum after / before")
    bottom, top = axes.get_ylim()
    axes.set_ylim(min(bottom, 0.48), max(top, 2.1))
    if top / bottom < 100:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    legend_above(axes)
    return figure

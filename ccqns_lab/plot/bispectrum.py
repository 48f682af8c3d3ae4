"""Plots of a bispectrum: a map with its principal domain, and its points with their errors."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import CenteredNorm
from matplotlib.patches import Polygon

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.conventions import axis_label
from ccqns_lab.core.records import Spectrum
from ccqns_lab.plot.canvas import GREY, INK, frequency_unit, legend_above, spectrum_axis
from ccqns_lab.plot.spectrum import draw_points
from ccqns_lab.theory.domains import stabiliser

DOMAIN_CORNERS = {
    "zzz": np.array([(0, 0), (1, 0), (0.5, 0.5)]),
    "xzz": np.array([(0, 0), (1, -0.5), (1, 0), (0, 1)]),
}
"""The principal domains, in units of the band's edge."""

_BAND_CORNERS = np.array([(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)])
_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
_MOST_TICKS = 24


def unfolded(spectrum: Spectrum) -> tuple[Floats, Floats]:
    """The points and values over the whole plane, from the symmetries of the spectrum's axis word."""
    triples = np.column_stack([spectrum.omega, -spectrum.omega.sum(axis=1)])
    points = np.concatenate([triples[:, order[:2]] for order in stabiliser(spectrum.quantity[-3:])])
    values = np.resize(spectrum.value, len(points))
    conjugates = values if spectrum.quantity.startswith("re_") else -values
    return np.concatenate([points, -points]), np.concatenate([values, conjugates])


def draw_map(axes: Axes, spectrum: Spectrum) -> None:
    points, values = unfolded(spectrum)
    edge = np.abs(points).max() or 1.0
    per_unit, unit = frequency_unit(edge)
    step = _spacing(points, edge)
    tiles = PolyCollection(
        list((points[:, None] + step * _SQUARE) / per_unit),
        array=values,
        cmap="RdBu",
        norm=CenteredNorm(),
        lw=0,
    )
    axes.add_collection(tiles)
    word = spectrum.quantity[-3:]
    axes.add_patch(Polygon(_BAND_CORNERS * edge / per_unit, fill=False, color=GREY, lw=0.8, ls=":"))
    domain = Polygon(DOMAIN_CORNERS[word] * edge / per_unit, fill=False, color=INK, label="Principal domain")
    axes.add_patch(domain)
    reach = (edge + 0.6 * step) / per_unit
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_xlabel(f"f₁ = ω₁/2π ({unit}){', the x argument' if word == 'xzz' else ''}")
    axes.set_ylabel(f"f₂ = ω₂/2π ({unit})")
    bar = axes.figure.colorbar(tiles, ax=axes, pad=0.03)
    spectrum_axis(bar.ax.yaxis, axis_label(spectrum.quantity))
    legend_above(axes, [domain])


def draw_values(axes: Axes, spectra: Sequence[Spectrum]) -> None:
    """Every estimator at each point of the domain, side by side."""
    everywhere = np.concatenate([spectrum.omega for spectrum in spectra])
    edge = np.abs(everywhere).max() or 1.0
    step = _spacing(spectra[0].omega, edge)
    points, places = np.unique(np.round(everywhere / step, 2) + 0.0, axis=0, return_inverse=True)
    parts = np.split(places.ravel(), np.cumsum([len(spectrum.omega) for spectrum in spectra]))
    handles = [
        draw_points(axes, parts[index].astype(float) + 0.22 * (index - (len(spectra) - 1) / 2), spectrum)
        for index, spectrum in enumerate(spectra)
    ]
    stride = 1 + (len(points) - 1) // _MOST_TICKS
    labels = [f"{first:g}, {second:g}".replace("-", "−") for first, second in points[::stride]]
    axes.set_xticks(range(0, len(points), stride), labels, rotation=90, fontsize=8.5)
    axes.axhline(0, color=GREY, lw=0.6)
    per_unit, unit = frequency_unit(step * 2)
    axes.set_xlabel(f"f₁, f₂ in steps of {step / per_unit:.4g} {unit} (f = ω/2π)")
    spectrum_axis(axes.yaxis, axis_label(spectra[0].quantity))
    legend_above(axes, handles)


def _spacing(points: Floats, edge: float) -> float:
    """The commonest gap between the points' coordinates."""
    gaps = np.diff(np.unique(np.round(np.append(points, 0) / edge, 6)))
    return float(np.median(gaps) * edge) if gaps.size else edge

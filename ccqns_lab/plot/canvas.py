"""The look that all plots share. It holds whatever the user's Matplotlib settings are, and leaves them so."""

import io
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib import rcParams, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import LayoutEngine, TightLayoutEngine

from ccqns_lab.plot.wording import power_of_ten, scale_of

# The Okabe–Ito colours, which stay distinct to colour-blind readers.
BLUE, ORANGE, GREEN, PINK, SKY, AMBER = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#e69f00"
INK, GREY = "#1c2430", "#8a93a0"
PALETTE = (BLUE, ORANGE, GREEN, PINK, AMBER, SKY, INK, GREY)
# One panel a figure, and small enough that its text can be read at the width of a phone.
PANEL_INCHES = (5.0, 3.6)
_DPI = 170
# Settings that do not touch the look, and that the user's other figures may depend on.
_NOT_STYLE = ("backend", "interactive", "toolbar", "keymap", "webagg", "figure.max_open", "savefig.directory")
_STYLE_LOCK = threading.RLock()


@contextmanager
def own_style() -> Iterator[None]:
    """Matplotlib's defaults in place of a user's style, for building or drawing a figure.

    Its settings are global and analyses run in threads. So one thread draws at a time, and unlike with
    `rc_context`, a setting that the user changes meanwhile stays changed.
    """
    with _STYLE_LOCK:
        keys = [key for key in rcParamsDefault if not key.startswith(_NOT_STYLE)]
        users = {key: rcParams[key] for key in keys if rcParams[key] != rcParamsDefault[key]}
        rcParams.update({key: rcParamsDefault[key] for key in users})
        try:
            yield
        finally:
            rcParams.update({key: users[key] for key in users if rcParams[key] == rcParamsDefault[key]})


class _StyledFigure(Figure):
    """Ticks and fonts are chosen when a figure is drawn, which a notebook or a user may do much later."""

    def draw(self, renderer: Any) -> None:
        with own_style():
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with own_style():
            super().savefig(*args, **kwargs)


def new_figure(width: float, height: float, layout: LayoutEngine) -> Figure:
    figure = _StyledFigure(figsize=(width, height), dpi=_DPI, layout=layout, facecolor="white")
    FigureCanvasAgg(figure)
    return figure


def new_panel(height: float = PANEL_INCHES[1]) -> tuple[Figure, Axes]:
    figure = new_figure(PANEL_INCHES[0], height, TightLayoutEngine(pad=0.4))
    return figure, styled(figure.add_subplot())


def styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(style="sci", scilimits=(-3, 4), useMathText=True)
    axes.locator_params(nbins=6)
    return axes


def legend_above(axes: Axes, handles: list[Any] | None = None, *, columns: int = 3) -> None:
    """A legend that cannot hide data."""
    axes.legend(
        handles=handles,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize=9,
        handlelength=1.4,
        handletextpad=0.4,
        columnspacing=1.0,
        borderaxespad=0.1,
        labelspacing=0.25,
    )


def frequency_unit(top: float) -> tuple[float, str]:
    """The rad/s in one unit of a frequency axis that reaches `top`, and the unit's name."""
    power, unit = scale_of(top / math.tau / 2, "Hz")
    return math.tau * 10.0**power, unit


def frequency_axis(axes: Axes, top: float) -> float:
    """Label the x axis for frequencies up to `top`, and return the rad/s in one of its units."""
    per_unit, unit = frequency_unit(top)
    axes.set_xlabel(f"Frequency f = ω/2π ({unit})")
    return per_unit


def spectrum_axis(axis: Axis, label: str) -> None:
    """Label an axis in 1/s or 1/Hz whose limits are set, with their power of ten moved into the unit."""
    exponent = math.floor(math.log10(max(map(abs, axis.get_view_interval()))))
    if axis.get_scale() == "linear" and abs(exponent) >= 3:
        axis.set_major_formatter(lambda value, _: f"{value / 10.0**exponent:z.6g}".replace("-", "−"))
        label = label.replace("(1/", f"({power_of_ten(exponent)}/", 1)
    axis.set_label_text(label)


def literal(name: str, longest: int = 16) -> str:
    """A user's name as one short line that Matplotlib does not take for mathematics."""
    name = "".join(char if char.isprintable() else " " for char in name)
    if len(name) > longest:
        name = f"{name[: longest // 2]}…{name[1 - longest // 2 :]}"
    return name.replace("$", r"\$")


def vector_image(figure: Figure, kind: str) -> bytes:
    """As `pdf` or `svg`."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind)
    return buffer.getvalue()


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with own_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        # Unlike savefig, this lays the figure out without drawing it twice.
        FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()

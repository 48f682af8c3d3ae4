"""HTML templates. They escape every value, so that names and notes stay text."""

import base64
import hashlib
import json
import math
import re
from functools import cache
from importlib.resources import files

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from ccqns_lab.io.results import line_in_hertz
from ccqns_lab.plot import wording
from ccqns_lab.plot.canvas import new_panel, own_style, png
from ccqns_lab.plot.decades import draw_decades, explorer_data
from ccqns_lab.plot.pair import pair_panels
from ccqns_lab.plot.spectrum import Truth, draw_spectrum, spectra_of
from ccqns_lab.plot.wording import symbol
from ccqns_lab.results.result import Result


@cache
def templates(*packages: str) -> Environment:
    """The templates of this package, and of these others, which may import its macros."""
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package, ".") for package in (*packages, __package__)]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(wording=wording, line_in_hertz=line_in_hertz, tau=math.tau, png_uri=_png_uri)
    environment.filters["prose"] = _prose
    return environment


def explorer(result: Result, truth: Truth | None) -> dict[str, str] | None:
    """The script of the spectrum that zooms, its data, and the digest by which a page allows no other."""
    if not result.bands:
        return None
    script = files(__package__).joinpath("explorer.js").read_text(encoding="utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return {"script": Markup(script), "digest": digest, "data": json.dumps(explorer_data(result, truth))}


def _prose(message: str) -> Markup:
    """An escaped message, with its `commands` as code, its G_zz as subscripts, and 1.2e+04 Hz as 12 kHz."""
    message = re.sub(
        r"\b(\d(?:\.\d+)?e\+\d\d) Hz\b", lambda found: wording.amount(float(found[1]), "Hz"), message
    )
    text = re.sub(r"`([\w -]+)`", r"<code>\1</code>", str(escape(message)))
    return Markup(re.sub(r"(?<![\w'])(G|S̃?|ω)_([xyz]{2,3}|h)\b", r"\1<sub>\2</sub>", text))


def _png_uri(image: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(image).decode()}"


@own_style()
def result_html(result: Result) -> str:
    """The verdict, lines, spectrum and checks, as a self-contained piece of HTML."""
    plots = {}
    for quantity in ("re_s_plus", "re_s_minus"):
        if spectra_of(result, quantity):
            figure, axes = new_panel()
            if result.bands and quantity == "re_s_plus":
                draw_decades(axes, result)
            else:
                draw_spectrum(axes, result, quantity)
            plots[symbol(quantity)] = png(figure)
    for _, title, _, draw in pair_panels(result, None) if result.qubits else ():
        figure, axes = new_panel()
        draw(axes)
        plots[title] = png(figure)
    return templates().get_template("notebook.html").render(result=result, plots=plots)

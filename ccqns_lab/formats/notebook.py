"""A result as Jupyter shows it."""

from ccqns_lab.analysis.result import Result
from ccqns_lab.formats.display.canvas import new_panel, png
from ccqns_lab.formats.display.markup import templates
from ccqns_lab.formats.display.spectrum import draw_spectrum, spectra_of
from ccqns_lab.formats.display.wording import symbol


def result_html(result: Result) -> str:
    """The verdict, lines, spectrum and checks, as a self-contained piece of HTML."""
    plots = {}
    for quantity in ("re_s_plus", "re_s_minus"):
        if spectra_of(result, quantity):
            figure, axes = new_panel()
            draw_spectrum(axes, result, quantity)
            plots[symbol(quantity)] = png(figure)
    return templates().get_template("notebook.html").render(result=result, plots=plots)

"""The report of decay data."""

from dataclasses import replace

import numpy as np
import pytest

from ccqns_experiments.report.page import write_report
from ccqns_lab import analyze_decay, read_decay
from ccqns_lab.plot.figures import result_figures


@pytest.fixture(scope="module")
def result(data_dir):
    points = read_decay(data_dir / "decays/contrast_per_curve.csv")
    return analyze_decay([replace(each, curve="<b>$x$" if each.pulses else None) for each in points])


def test_points_fit_and_residuals_are_drawn_and_a_wide_spectrum_is_log_log(result):
    figures = result_figures(result)
    spectrum, (data, residuals) = figures["re_s_plus"].axes[0], figures["decay"].axes
    assert (spectrum.get_xscale(), spectrum.get_yscale()) == ("log", "log")
    (points, fit) = result.diagnostics[0].series
    assert any(np.array_equal(line.get_ydata(), fit.y) for line in data.lines)
    assert residuals.lines[0].get_ydata() == pytest.approx((points.y - fit.y) / points.stderr)


def test_the_page_gives_the_times_and_keeps_a_curves_name_as_text(result, tmp_path):
    page = write_report(tmp_path, result).read_text(encoding="utf-8")
    assert all(f"<dt>{title}</dt>" in page for title in ("T2*", "T2, echo", "Contrast (&lt;b&gt;$x$)"))

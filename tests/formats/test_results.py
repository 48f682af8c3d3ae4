"""The output files, whose columns and keys outside programs rely on."""

import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest

from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.records import Check, Estimate, Iteration, Line, Spectrum
from ccqns_lab.io.results import read_model, read_summary, write_result
from ccqns_lab.results.result import Result

MHZ = 2e6 * math.pi
RESULT = Result(
    target="bispectrum",
    status="needs_more",
    spectra=(
        Spectrum(
            "re_s_plus",
            "continuous",
            MHZ * np.arange(4.0),
            np.array([9e4, 5e4, np.nan, 1e4]),
            np.array([100.0, np.inf, 1.0, 1.0]),
            np.array([False, True, False, False]),
        ),
        Spectrum("im_s_xzz", "comb", MHZ * np.array([[2.0, -1.0]]), np.array([-3.5]), np.array([0.5])),
    ),
    lines=(
        Line(Estimate(3 * MHZ, 0.01 * MHZ), Estimate(0.2 * MHZ, np.inf), Estimate(1e5, 2e3), Estimate(0, 1)),
    ),
    checks=(Check("holdout", "warn", "Poor.", {"chi2": np.float32("nan"), "settings": np.int64(3)}),),
    iterations=(Iteration(np.float64(0.25), (3 * MHZ, 4 * MHZ), "resample"), Iteration(None, None, "stop")),
    warnings=("Poor.",),
    requests=(Request(PulseSequence("next1_1", 1e-6), 500),),
)


def test_spectrum_table(tmp_path):
    write_result(tmp_path, RESULT)
    assert list(csv.reader((tmp_path / "spectrum.csv").read_text().splitlines())) == [
        ["quantity", "estimator", "f1_hz", "f2_hz", "value", "stderr", "band"],
        ["re_s_plus", "continuous", "0", "", "90000", "100", "gap"],
        ["re_s_plus", "continuous", "1000000", "", "50000", "", "measured"],
        ["re_s_plus", "continuous", "3000000", "", "10000", "1", "gap"],
        ["im_s_xzz", "comb", "2000000", "-1000000", "-3.5", "0.5", "measured"],
    ]


def test_summary_is_strict_json_in_hertz(tmp_path):
    write_result(tmp_path, RESULT, seed=7)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary == read_summary(tmp_path)
    assert [summary[key] for key in ("format", "status", "warnings", "seed")] == [
        3,
        "needs_more",
        ["Poor."],
        7,
    ]
    assert [[each[key] for key in ("chi", "interval_hz", "action")] for each in summary["iterations"]] == [
        [0.25, [3e6, 4e6], "resample"],
        [None, None, "stop"],
    ]
    expected = {"center_hz": 3e6, "center_hz_stderr": 1e4, "fwhm_hz": 2e5, "fwhm_hz_stderr": None}
    expected |= {"height_per_s": 1e5, "height_per_s_stderr": 2e3}
    assert {key: summary["lines"][0][key] for key in expected} == pytest.approx(expected)
    assert summary["checks"][0]["figures"] == {"chi2": None, "settings": 3}
    assert summary["unresolved_hz"] == [[0, 0.5e6], [1.5e6, 3e6]]
    assert summary["versions"]["numpy"] == np.__version__


def test_requests_last_only_while_more_is_needed(tmp_path):
    write_result(tmp_path, RESULT)
    assert (tmp_path / "next_sequences.csv").read_text().splitlines() == [
        "sequence,cycle_ns,repetitions,phi_r_pi,start_ns,area_pi,width_ns,phase_pi,shots",
        "next1_1,1000,1,0,,,,,500",
    ]
    write_result(tmp_path, replace(RESULT, status="converged", requests=()))
    assert not (tmp_path / "next_sequences.csv").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("notes.txt", "", "has no summary.json"),
        ("summary.json", '{"format": 1}', "has no model.json"),
        ("summary.json", '{"format": 4}', "format 4, which is newer .* Upgrade"),
        ("summary.json", "[1]", "must state its format"),
        ("summary.json", '{\n"format": ', "line 2: The file must be valid JSON"),
    ],
)
def test_a_folder_without_a_readable_result_is_refused(saved, name, content, message):
    with pytest.raises(InputError, match=message):
        read_model(saved(content, name).parent)

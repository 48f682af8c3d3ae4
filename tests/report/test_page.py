import base64
from dataclasses import replace
from html.parser import HTMLParser

import pytest

from ccqns_experiments.report.page import write_report
from ccqns_lab.control.requests import Request
from ccqns_lab.core.records import Check, Estimate
from ccqns_lab.io.sequences import paper_sequences
from ccqns_lab.plot.markup import result_html
from ccqns_lab.plot.wording import amount, keyed, label
from ccqns_lab.results.result import Result

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

MARKUP = '<script>alert(1)</script><img src=x onerror="a">{{7*7}}'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += "" if self.lasttag in ("style", "title") else data


def page_of(folder, result, sequences=(), **options):
    return Page(write_report(folder, result, sequences, **options).read_text(encoding="utf-8"))


def test_the_page_is_offline_and_opens_with_its_verdict(tmp_path, result):
    (tmp_path / "report_plots").mkdir()
    (tmp_path / "report_plots" / "of_an_earlier_result.png").touch()
    page = page_of(tmp_path, result, paper_sequences(), settings={"shots": 12345})
    order = ["Converged", "3.500 ± 0.012 MHz", "Spectrum", "−1.234 ± 0.056 kHz", "Hold-outs are predicted."]
    order += ["3 MHz to 4 MHz", "Pulses", "12345"]
    places = [page.text.index(text) for text in order]
    assert places == sorted(places)

    saved = {path.stem: path.read_bytes() for path in (tmp_path / "report_plots").iterdir()}
    assert set(saved) == {
        *["re_s_plus", "im_s_plus", "holdout", "scores", "residuals", "pulses", "filters", "g_matrix_1"]
    }
    assert {base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in page.links} == {
        *saved.values()
    }
    assert (tmp_path / "spectrum.png").read_bytes().startswith(b"\x89PNG")
    assert not page.tags & {"script", "link", "iframe"}


def test_names_and_notes_stay_text(tmp_path):
    names = [MARKUP, r"$\frac{$", "../回波\n\x1b"]
    sequences = [replace(each, name=name) for each, name in zip(paper_sequences(), names, strict=False)]
    result = Result(
        target="psd",
        status="needs_more",
        warnings=(MARKUP,),
        checks=(Check("holdout", "warn", f"`{MARKUP}`"),),
        requests=(Request(sequences[0], 10),),
    )
    report = page_of(tmp_path, result, sequences, settings={"note": MARKUP})
    for page, uses in ((report, 5), (Page(result_html(result)), 3)):
        assert page.text.count(MARKUP) == uses
        assert "script" not in page.tags
        assert all(link.startswith("data:image/png") for link in page.links)


@pytest.mark.parametrize(
    ("status", "verdict", "expected"),
    [
        ("converged", "pass", "no check raised a doubt"),
        ("converged", "warn", "but read the caution"),
        ("budget_spent", "pass", "The budget is spent"),
        ("inconsistent", "fail", "(failed: Kramers–Kronig)"),
    ],
)
def test_the_verdict_tells_the_status_and_the_finding(tmp_path, status, verdict, expected):
    checks = (
        Check("kramers_kronig", verdict, ""),
        Check("quantum_bath", "pass", "Not classical.", {"detected": 1}),
    )
    top = page_of(tmp_path, Result(target="quantum", status=status, checks=checks)).text.partition("Checks")[
        0
    ]
    assert expected in top
    assert "Not classical." in top


def test_a_notebook_shows_the_verdict_line_and_spectrum(result):
    page = Page(result._repr_html_())
    assert "Converged" in page.text
    assert "3.500 ± 0.012 MHz" in page.text
    assert len(page.links) == 1


@pytest.mark.parametrize(
    ("value", "unit", "stderr", "text"),
    [
        (3.6458e6, "Hz", 12e3, "3.646 ± 0.012 MHz"),
        (111384.0, "/s", 2400.0, "(1.114 ± 0.024) × 10⁵ /s"),
        (-0.001, "Hz", 40.0, "0 ± 40 Hz"),
        (9.6e-7, "s", 0.0, "960 ns"),
        (0.0, "", 0.0, "0"),
        (2.0, "s", float("inf"), "2 s (error unknown)"),
        (float("nan"), "s", 1.0, "unknown"),
    ],
)
def test_amounts(value, unit, stderr, text):
    assert amount(value, unit, stderr) == text


def test_a_key_may_hold_a_frequency_besides_its_unit():
    key = "temperature_at_2083333hz_k"
    assert (label(key), keyed(key, Estimate(2e-4, 1e-5, "K"))) == ("Temperature at 2.083 MHz", "200 ± 10 µK")

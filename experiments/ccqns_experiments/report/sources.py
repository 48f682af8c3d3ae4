"""diagnosis.json, and the ranking of sources near the top of a report."""

import re
from pathlib import Path
from typing import Any

from ccqns_experiments.storage.earlier import keeping_earlier
from ccqns_lab.io.facts import Facts
from ccqns_lab.io.results import with_errors, write_json
from ccqns_lab.io.writing import write_atomically
from ccqns_lab.plot import sources as words
from ccqns_lab.plot.markup import templates
from ccqns_lab.results.diagnosis import Diagnosis, NoiseSource

_SECTION = re.compile("<!-- sources -->.*?<!-- end of sources -->", re.DOTALL)
# The reports of earlier releases have no such section. There it goes before the first figures.
_AFTER_VERDICT = re.compile('(?=<div id="explorer"|<dl class="facts">|<h2>)')


def write_diagnosis(out: Path, diagnosis: Diagnosis, facts: Facts, report: Path) -> None:
    """The report in `out` is the run's own `report` with the ranking, or else the ranking alone."""
    content = {
        "sources": list(map(_source, diagnosis.sources)),
        **with_errors({"t2_echo_s": diagnosis.t2}),
        "upper_bounds": diagnosis.upper_bounds,
        "facts": facts.model_dump(exclude_none=True),
        "warnings": diagnosis.warnings,
    }
    with keeping_earlier(out / "diagnosis.json"):
        write_json(out / "diagnosis.json", content)
    environment = templates(__package__)
    page = report.read_text(encoding="utf-8", errors="replace") if report.is_file() else ""
    if (
        not (place := _SECTION.search(page) or _AFTER_VERDICT.search(page))
        or "<title>Noise report" not in page
    ):
        page = environment.get_template("plain.html").render(title="Sources of noise")
        place = next(_SECTION.finditer(page))
    alone = "<title>Noise report" not in page
    section = environment.get_template("sources.html").render(diagnosis=diagnosis, words=words, alone=alone)
    write_atomically(out / "report.html", page[: place.start()] + section + page[place.end() :])


def _source(source: NoiseSource) -> dict[str, Any]:
    kind, t2 = words.KINDS[source.kind], source.t2_without
    return {
        "kind": source.kind,
        **with_errors({"share": source.share}),
        "estimates": with_errors(source.estimates),
        "t2_without_s": t2 and t2.value,
        "t2_without_s_stderr": t2 and t2.stderr,
        "alike": source.alike,
        "detail": source.detail,
        "remedy": kind.remedy,
        "confirmation": kind.confirmation,
    }

import csv
from pathlib import Path

from ccqns_lab.measurements import Count, Expectation, Measurements


def read_measurements(path: str | Path) -> Measurements:
    return Measurements(
        Count(r["sequence"], r["prepare"], r["measure"], int(r["shots"]), int(r["ones"]))
        if "shots" in r
        else Expectation(
            r["sequence"],
            r["prepare"],
            r["measure"],
            float(r["expectation"]),
            float(r.get("stderr") or 0) or None,
        )
        for r in csv.DictReader(Path(path).read_text().splitlines())
    )

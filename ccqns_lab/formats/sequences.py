import csv
import math
from pathlib import Path

from ccqns_lab.control.sequence import Pulse, PulseSequence


def read_sequences(path: str | Path) -> list[PulseSequence]:
    groups: dict[str, list[dict[str, str]]] = {}
    for row in csv.DictReader(Path(path).read_text().splitlines()):
        groups.setdefault(row["sequence"], []).append(row)
    return [
        PulseSequence(
            name,
            float(rows[0]["cycle_ns"]) / 1e9,
            int(rows[0]["repetitions"]),
            tuple(
                Pulse(
                    float(r["start_ns"]) / 1e9,
                    float(r["area_pi"]) * math.pi,
                    float(r["width_ns"]) / 1e9,
                    float(r.get("phase_pi") or 0) * math.pi,
                )
                for r in rows
                if r["start_ns"]
            ),
            float(rows[0].get("phi_r_pi") or 0) * math.pi,
        )
        for name, rows in groups.items()
    ]

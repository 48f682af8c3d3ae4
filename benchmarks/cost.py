"""The announced qubit time on IBM's fake backends, against the time of the circuits that were submitted."""

import argparse
import io
import json
import re
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

from ccqns_experiments.acquisition.fake_sampler import FakeSampler
from ccqns_experiments.cli import main
from ccqns_experiments.cli.ibm import ibm_backend


def run(protocol: str, name: str, more: list[str]) -> str:
    backend, jobs, submit = ibm_backend(name), list[float](), FakeSampler.run

    def counted(sampler: FakeSampler, pubs: Any) -> Any:
        lengths = {id(circuit): circuit for circuit, *_ in pubs}
        seconds = {key: circuit.estimate_duration(backend.target) for key, circuit in lengths.items()}
        jobs.append(
            sum(
                len(copies) * shots * (seconds[id(own)] + backend.default_rep_delay)
                for own, copies, shots in pubs
            )
        )
        return submit(sampler, pubs)

    with tempfile.TemporaryDirectory() as folder, patch.object(FakeSampler, "run", counted):
        with redirect_stdout(io.StringIO()) as printed:
            if main(["run", protocol, "--backend", name, "--out", folder, *more]):
                return "failed"
        summary = json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))
    announced = float(re.findall(r"Qubit time: \D*([\d,.]+) s", printed.getvalue())[0].replace(",", ""))
    stated, found = backend.qubit_properties(0), summary["estimates"]
    times = [
        f"{key} {found[key] / truth - 1:+.1%} ± {found[f'{key}_stderr'] / truth:.1%}"
        for key, truth in (("t1_s", stated.t1), ("t2_echo_s", stated.t2))
        if key in found
    ]
    cost = f"announced {announced:,.0f} s, counted {sum(jobs):,.0f} s ({announced / sum(jobs) - 1:+.0%})"
    return ", ".join([cost, f"{len(jobs)} jobs of at most {max(jobs):,.0f} s", summary["status"], *times])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other flags go to `ccqns run`.", allow_abbrev=False
    )
    parser.add_argument("--protocols", nargs="+", default=["auto"])
    parser.add_argument("--backends", nargs="+", default=["fake_torino", "fake_fez", "fake_miami"])
    parser.add_argument("--seeds", nargs="+", default=["0"])
    arguments, flags = parser.parse_known_args()
    for protocol in arguments.protocols:
        for name in arguments.backends:
            for seed in arguments.seeds:
                print(
                    f"{protocol} on {name}, seed {seed}: {run(protocol, name, ['--seed', seed, *flags])}",
                    flush=True,
                )

"""Speed beside the peers, in one run: python benchmarks/speed.py [monte-carlo filters product scaling].

It needs the `bench` extra and an idle machine, and prints the table of docs/speed.md.
"""

import argparse
import platform
import sys
from importlib import import_module
from pathlib import Path

from ccqns_lab.core.parallel import usable_cores

PARTS = ("monte-carlo", "filters", "product", "scaling")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"a part must be one of {', '.join(PARTS)}, but is {unknown.pop()}")
    print(f"{processor()}, {usable_cores()} cores, Python {platform.python_version()}\n")
    print("| Measure | Result | Target |\n|---|---|---|")
    missed = 0
    for part in parts:
        for row in import_module(f"speed_{part.replace('-', '_')}").rows():
            missed += not row.met
            print(
                f"| {row.measure} | {row.result} | {row.target}{'' if row.met else ' (missed)'} |", flush=True
            )
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())

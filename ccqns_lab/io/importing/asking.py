"""When a file does not say enough: what it holds, and what to type."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ccqns_lab.core.errors import InputError
from ccqns_lab.io.importing.dataset import Dataset
from ccqns_lab.io.system import command_line
from ccqns_lab.io.text import quoted

_MOST_LISTED = 40
_FLAG_UNITS = {
    "pulse_width": ("pulse-width-ns", 1e9),
    "rabi": ("rabi-mhz", 1e-6 / math.tau),
    "time_offset": ("time-offset-ns", 1e9),
    "spacing": ("spacing-ns", 1e9),
}


class Unsaid(InputError):
    """A choice that neither the file nor the user has made.

    Attributes:
        explanation: What is missing, and what the file holds.
        choices: The arguments to try. A word in capitals is for the user to fill in.
        source: The file that it is about, once that is known.
    """

    def __init__(self, explanation: str, choices: Mapping[str, Any]) -> None:
        super().__init__(explanation, choices)
        self.explanation, self.choices = explanation, choices
        self.source: Any = None

    def __str__(self) -> str:
        arguments = "".join(f", {name}={value!r}" for name, value in self.choices.items())
        return f"{self.explanation}\nCheck and complete this:\n  import_decay(source{arguments})"

    def as_command(self, sources: Sequence[object], out: object) -> InputError:
        command = command_line(["ccqns", "import", *sources, *flags_of(self.choices), "--out", out])
        return InputError(f"{self.explanation}\nCheck and complete this:\n  {command}")


def flags_of(choices: Mapping[str, Any]) -> list[str]:
    words = []
    for name, value in choices.items():
        flag, factor = _FLAG_UNITS.get(name, (name.replace("_", "-"), None))
        if isinstance(value, Mapping):
            words += [word for key, each in value.items() for word in (f"--{flag}", f"{key}={each}")]
        elif isinstance(value, bool):
            words += [f"--{flag}"] * value
        else:
            words += [
                f"--{flag}",
                f"{value * factor:.10g}" if factor and not isinstance(value, str) else value,
            ]
    return words


def listed_arrays(dataset: Dataset) -> str:
    rows = [
        (
            quoted(name),
            " × ".join(map(str, array.extent)) or "1",
            "text" if array.is_text else quoted(array.unit) if array.unit else "",
            quoted(array.label) if array.label else "",
        )
        for name, array in sorted(dataset.arrays.items(), key=lambda item: math.prod(item[1].extent) < 2)
    ]
    return f"It holds these arrays, with their sizes and units:\n{_aligned(rows)}"


def listed_datasets(datasets: Iterable[Dataset]) -> str:
    """The last ones, as a database grows at its end."""
    rows = [
        (
            quoted(dataset.name),
            *(
                quoted(text) if text else ""
                for text in (dataset.title, dataset.qubit, ", ".join(dataset.arrays))
            ),
        )
        for dataset in datasets
    ]
    return f"It holds these, with their titles, qubits and arrays:\n{_aligned(rows[::-1])}"


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    shown = rows[:_MOST_LISTED]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True) if width)
        for row in shown
    ]
    more = [f"and {len(rows) - len(shown):,} more"] * (len(rows) > len(shown))
    return "\n".join(f"  {line}".rstrip() for line in (*lines, *more))

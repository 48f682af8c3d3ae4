"""What the names, labels and units in a file say about its experiment and its arrays."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from ccqns_lab.io.columns import UNITS
from ccqns_lab.io.importing.dataset import Choices, Dataset, spaced

_FAMILIES = {
    "t1": " (t1|t 1|relaxation) ",
    "ramsey": r"ramsey| t2 ?(\*|star |s )| fid ",
    "echo": "echo|hahn| t2e ",
    "cpmg": "cpmg",
    "uhrig": " (uhrig|udd)",
    "spin_lock": "spin ?lock| t1 ?rho",
    "xy": r" xy ?\d",
}
_ROLES = {
    "time": " (delays?|times?|taus?|τ|waits?|total|spacing|duration|t|ts|x|xval) ",
    "delay": " (delays?|taus?|τ|waits?|total|spacing) ",
    "signal": " (signal|coherence|pop|population|prob|probability|p1|pe|contrast|counts|y) ",
    "ones": " (ones|counts|excited|n1) ",
    "shots": " n? ?shots ",
    "index": " (index|unnamed|column1|id|timestamp) ",
    "in_phase": " (i|re|real|x|in ?phase) ",
    "quadrature": " (q|im|imag|imaginary|y|quadrature) ",
    "stderr": " (err|errors?|stderr|sem|sigma|uncertainty) ",
    "pulses": " (n ?pulses|pulses|n ?pi|n|n ?gates|num echoes) ",
    "repeat": " (reps?|repeats?|repetitions?|shots?|averages?|avg|iteration|run|sweep|trial) ",
}


def plays(dataset: Dataset, name: str, role: str) -> bool:
    """Whether the array's name or label is one that labs give to this role."""
    return is_word_for(dataset.words(name), role)


def is_word_for(text: str, role: str) -> bool:
    return bool(re.search(_ROLES[role], spaced(text)))


def family_in(titles: Iterable[str]) -> str | None:
    """The family that the first title to name any names, unless it names several."""
    for title in titles:
        words = spaced(title)
        found = {family for family, pattern in _FAMILIES.items() if re.search(pattern, words)}
        # An echo is also a word for what a train of pulses gives, and T1ρ is no T1.
        found -= {"echo"} if found & {"cpmg", "xy", "uhrig"} else {"t1"} if "spin_lock" in found else set()
        if found:
            return found.pop() if len(found) == 1 else None
    return None


def described(dataset: Dataset, titles: Sequence[str]) -> Dataset:
    """A dataset that marks its coordinates and gives units, with all that these and its titles settle."""
    swept = [name for name, array in dataset.arrays.items() if array.is_swept]
    times = [name for name in dataset.arrays if dataset.unit(name) in UNITS["time"]]
    times = [name for name in times if name in swept] or times or swept
    if len(times) > 1:
        times = [name for name in times if plays(dataset, name, "time")]
    measured = [
        name
        for name, array in dataset.arrays.items()
        if name not in (*swept, *times) and not array.is_text and array.shape != ()
    ]
    said: dict[str, Any] = readout_of(dataset, measured) | {"time": times[0] if len(times) == 1 else None}
    labels = [dataset.words(name) for name in (*measured, *times)]
    title = ", ".join(dict.fromkeys(filter(None, titles)))
    qubit = " ".join(
        [dataset.qubit, *sorted(set(re.findall(r"(?<= )q(?:ubit ?|b)?\d+(?= )", spaced(title))))]
    )
    said["family"] = family_in([*titles, " ".join(labels)])
    return replace(dataset, title=title, qubit=qubit.strip(), said=Choices(**said))


def readout_of(dataset: Dataset, measured: Sequence[str]) -> dict[str, Any]:
    """The roles of the measured arrays, or nothing if they are not clear."""
    errors = [name for name in measured if plays(dataset, name, "stderr")]
    values = [name for name in measured if name not in errors]
    if len(values) == 1:
        return {"signal": values[0], "stderr": errors[0] if len(errors) == 1 else None}
    pairs = [(one, other) for one in values for other in values if one != other]
    in_plane = [
        {"signal": one, "quadrature": other}
        for one, other in pairs
        if plays(dataset, one, "in_phase") and plays(dataset, other, "quadrature")
    ]
    polar = [
        {"signal": one, "phase": other}
        for one, other in pairs
        if dataset.unit(other) in ("deg", "rad") or " phase " in dataset.words(other)
    ]
    found = in_plane or polar
    return found[0] if len(found) == 1 and len(values) <= 4 else {}


def best_guess(dataset: Dataset) -> dict[str, Any]:
    """Arrays to suggest for a file that does not say. They are never used without the user's word."""
    numeric = {name: array for name, array in dataset.arrays.items() if not array.is_text}
    sizes = {name: {size for size in array.extent if size > 1} for name, array in numeric.items()}
    names = [name for name in numeric if sizes[name]]
    if len(names) == 1 and len(shape := numeric[names[0]].extent) == 2:
        first, second = (f"{names[0]}[{f':,{k}' if shape[0] > shape[1] else k}]" for k in (0, 1))
        return {"time": first, "signal": second}
    if not names:
        return {}
    time = max(
        names,
        key=lambda name: (
            plays(dataset, name, "delay"),
            dataset.unit(name) in UNITS["time"],
            plays(dataset, name, "time"),
        ),
    )
    others = [name for name in names if name != time and sizes[time] <= sizes[name]]
    others = [name for name in others if name.rpartition("/")[0] == time.rpartition("/")[0]] or others

    def named(role: str) -> list[str]:
        return [name for name in others if plays(dataset, name, role)]

    idle = {name for role in ("pulses", "repeat", "index") for name in named(role)}
    measured = [name for name in others if name not in idle and dataset.unit(name) not in UNITS["time"]]
    if named("ones") and named("shots"):
        readout = {"ones": named("ones")[0], "shots": named("shots")[0]}
    else:
        likely = named("signal") or measured[-1:]
        readout = readout_of(dataset, measured) or readout_of(dataset, likely[:1] + named("stderr"))
    guess = {"time": time, **readout, "pulses": next(iter(named("pulses")), None)}
    return {key: name for key, name in guess.items() if name}

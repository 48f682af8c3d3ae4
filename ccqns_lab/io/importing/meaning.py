"""What the names, labels and units in a file say about its experiment and its arrays."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import permutations, zip_longest
from typing import Any

from ccqns_lab.core.coordinates import QUBIT
from ccqns_lab.io.columns import UNITS
from ccqns_lab.io.further_columns import DATES, fixed_name
from ccqns_lab.io.importing.dataset import Choices, Dataset, spaced

_MOST_PAIRED = 20
_FAMILIES = {
    "t1": " (t1|t 1|relaxation|inv(ersion)? ?rec(overy)?) ",
    "ramsey": r"ramsey| t2 ?(\*|star |s )| fid ",
    "echo": "echo|(?<!hartmann )hahn| t2e | (2|two) ?p(ulse|ls)? eseem ",
    "cpmg": "cpmg",
    "uhrig": " (uhrig|udd)",
    "spin_lock": "spin ?lock| t1 ?rho|hartmann hahn| hh ?tau ",
    "xy": r" xy ?\d",
}
# These have the word for a family in their name, but none of our sequences describes them.
_OTHERS = {
    "a rotary echo": " rot(ary)? ?echo",
    "a stimulated echo": " stim(ulated)? ?echo| (3|three) ?p(ulse|ls)? eseem |hyscore",
    "a double resonance": " (deer|p?eldor|endor|ridme) ",
    "a correlation spectroscopy": " corr(elation)? ?spec",
    "a sweep of the drive's amplitude": " hh ?(amp|pol) ",
    "a field sweep": " (edfs|fse|field swe(ep|pt)) ",
}
_ROLES = {
    "time": " (delays?|times?|taus?|τ|waits?|total|spacing|duration|t|ts|x|xval|xpts) ",
    "delay": " (delays?|taus?|τ|waits?|total|spacing|idle) ",
    "signal": " (signal|coherence|pop|population|prob|probability|p1|pe|contrast|counts|y) ",
    "ones": " (ones|counts|excited|n1) ",
    "shots": " n? ?shots ",
    "index": " (index|unnamed|column1|id|timestamp) ",
    "in_phase": " (i|re|real|x|in ?phase) ",
    "quadrature": " (q|im|imag|imaginary|y|quadrature) ",
    "stderr": " (err|errors?|stderr|sem|sigma|uncertainty) ",
    "pulses": " (n ?pulses|pulses|n ?pi|n|n ?gates|num echoes) ",
    "repeat": " (reps?|repeats?|repetitions?|shots?|averages?|avg|iteration|run|sweep|trial) ",
    "shot": " (reps?|repetitions?|shots?|averages?|avg) ",
}


def plays(dataset: Dataset, name: str, role: str) -> bool:
    """Whether the array's name or label is one that labs give to this role."""
    return is_word_for(dataset.words(name), role)


def is_word_for(text: str, role: str) -> bool:
    return bool(re.search(_ROLES[role], spaced(text)))


def family_in(titles: Iterable[str]) -> str | None:
    """The family that the first title to name any names, unless it names several."""
    for title in titles:
        if other_experiment([title]):
            return None
        words = spaced(title)
        found = {family for family, pattern in _FAMILIES.items() if re.search(pattern, words)}
        # An echo is also a word for what a train of pulses gives, and T1ρ is no T1.
        found -= {"echo"} if found & {"cpmg", "xy", "uhrig"} else {"t1"} if "spin_lock" in found else set()
        if found:
            return found.pop() if len(found) == 1 else None
    return None


def other_experiment(titles: Iterable[str]) -> str | None:
    """What a title calls the experiment, if that is none of our families."""
    words = spaced(" ".join(titles))
    return next((name for name, pattern in _OTHERS.items() if re.search(pattern, words)), None)


def described(dataset: Dataset, titles: Sequence[str]) -> Dataset:
    """A dataset that marks its coordinates and gives units, with all that these and its titles settle."""
    swept = [name for name, array in dataset.arrays.items() if array.is_swept]
    times = [name for name in dataset.arrays if dataset.unit(name) in UNITS["time"]]
    unmarked = [name for name in swept if not (dataset.arrays[name].is_text or dataset.unit(name) == DATES)]
    times = [name for name in times if name in swept] or times or unmarked
    if len(times) > 1:
        times = [name for name in times if plays(dataset, name, "time")]
    if len(times) > 1:
        times = [
            name
            for name in times
            if plays(dataset, name, "delay") or not fixed_name(name, dataset.unit(name))
        ]
    measured = [
        name
        for name, array in dataset.arrays.items()
        if name not in (*swept, *times) and not array.is_text and array.shape != ()
    ]
    said: dict[str, Any] = readout_of(dataset, measured) | {"time": times[0] if len(times) == 1 else None}
    labels = [dataset.words(name) for name in (*measured, *times)]
    title = ", ".join(dict.fromkeys(filter(None, titles)))
    qubits = sorted(set(re.findall(r"(?<= )q(?:ubit ?|b)?\d+(?= )", spaced(title))))
    coordinates = {**({QUBIT: qubits[0]} if len(qubits) == 1 else {}), **dataset.coordinates}
    said["family"] = family_in([*titles, " ".join(labels)])
    return replace(
        dataset,
        title=title,
        qubit=" ".join([dataset.qubit, *qubits]).strip(),
        said=Choices(**said),
        coordinates=coordinates,
    )


def readout_of(dataset: Dataset, measured: Sequence[str]) -> dict[str, Any]:
    """The roles of the measured arrays, or nothing if they are not clear."""
    errors = [name for name in measured if plays(dataset, name, "stderr")]
    values = [name for name in measured if name not in errors]
    if len(values) == 1:
        return {"signal": values[0], "stderr": errors[0] if len(errors) == 1 else None}
    pairs = [(one, other) for one in values for other in values if one != other] if len(values) <= 4 else []
    in_plane = [
        {"signal": one, "quadrature": other}
        for one, other in pairs
        if (plays(dataset, one, "in_phase") and plays(dataset, other, "quadrature"))
        or _are_i_and_q(one, other)
    ]
    polar = [
        {"signal": one, "phase": other}
        for one, other in pairs
        if dataset.unit(other) in ("deg", "rad") or " phase " in dataset.words(other)
    ]
    found = in_plane or polar
    return found[0] if len(found) == 1 else {}


def _are_i_and_q(one: str, other: str) -> bool:
    """Whether the names differ only in these letters, as `avgi` and `avgq` do."""
    letters = [pair for pair in zip_longest(one.lower(), other.lower()) if pair[0] != pair[1]]
    return letters == [("i", "q")]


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
    idle |= {name for name in others if numeric[name].is_swept or fixed_name(name, numeric[name].unit)}
    measured = [name for name in others if name not in idle and dataset.unit(name) not in UNITS["time"]]
    in_plane = [
        pair for pair in permutations(measured[:_MOST_PAIRED], 2) if "quadrature" in readout_of(dataset, pair)
    ]
    if named("ones") and named("shots"):
        readout = {"ones": named("ones")[0], "shots": named("shots")[0]}
    else:
        likely = named("signal") or measured[-1:]
        paired = readout_of(dataset, in_plane[0]) if in_plane and not named("signal") else {}
        readout = readout_of(dataset, measured) or paired or readout_of(dataset, likely[:1] + named("stderr"))
    guess = {"time": time, **readout, "pulses": next(iter(named("pulses")), None)}
    return {key: name for key, name in guess.items() if name}

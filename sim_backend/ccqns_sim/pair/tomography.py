"""The joint counts of a pair, without circuits."""

from collections.abc import Iterable, Sequence

import numpy as np

from ccqns_lab.control.pairs import as_pair
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import AXES, PREPARATIONS, REFERENCE, Measurements, Setting
from ccqns_lab.core.pairs import PAIR_REFERENCES, PAIR_SETTINGS, PairCount, of_qubit
from ccqns_sim.engines.ensemble import Ensemble
from ccqns_sim.engines.estimate import STATES
from ccqns_sim.pair.device import PairDevice
from ccqns_sim.pair.ensemble import PairJob, pair_maps
from ccqns_sim.readout import warn_if_coarse
from ccqns_sim.timeline import Timeline


def coarseness(chances: Floats, shots: int) -> float:
    """The Monte Carlo error of a setting over its shot noise, from the replicates of its four chances."""
    if len(chances) < 2:
        return 0.0
    errors = chances.var(axis=0, ddof=1) / len(chances)
    return float(np.sqrt(shots * (errors / (chances.mean(axis=0) + 1 / shots)).sum() / 3))


def simulate_pair(
    sequences: Sequence[PulseSequence],
    pair: PairDevice,
    ensemble: Ensemble,
    *,
    shots: int,
    reference: bool,
    settings: Iterable[Setting] = PAIR_SETTINGS,
) -> Measurements:
    if not shots:
        raise InputError("shots must be at least 1 for a pair, whose table holds counts, but is 0.")
    trains = [as_pair(sequence).trains for sequence in sequences]
    jobs = [PairJob((Timeline.of(first), Timeline.of(second)), shots) for first, second in trains]
    maps = dict(zip((sequence.name for sequence in sequences), pair_maps(ensemble, pair, jobs), strict=True))
    rows, ratios, settings = [], dict[str, float](), tuple(settings)
    for name, replicates in (maps | ({REFERENCE: np.eye(16)[None]} if reference else {})).items():
        rng = np.random.default_rng(ensemble.entropy(name, shots))
        for setting in PAIR_REFERENCES if name == REFERENCE else settings:
            own = [of_qubit(setting, qubit) for qubit in range(2)]
            states = STATES[[PREPARATIONS.index(each.prepare) for each in own]]
            chances = pair.chances(replicates, states, STATES[[2 * AXES.index(each.measure) for each in own]])
            _, only1, only0, both = rng.multinomial(shots, chances.mean(axis=0)).tolist()
            rows.append(PairCount(name, *setting, shots, only0 + both, only1 + both, both))
            ratios[name] = max(ratios.get(name, 0.0), coarseness(chances, shots))
    warn_if_coarse(ratios)
    return Measurements(rows)

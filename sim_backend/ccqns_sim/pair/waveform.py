"""A simulated pair that takes the samples of an instrument's two channels."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_sim.engines.ensemble import Ensemble
from ccqns_sim.engines.estimate import GROUND
from ccqns_sim.pair.device import PairDevice
from ccqns_sim.pair.ensemble import PairJob, pair_maps
from ccqns_sim.pair.tomography import coarseness
from ccqns_sim.readout import warn_if_coarse
from ccqns_sim.timeline import Timeline, Waveform

_REMEMBERED_WAVEFORMS = 2048


class WaveformPair:
    """From two drives that end together, to the probabilities of reading 00, 01, 10 and 11."""

    qubits = 2

    def __init__(self, pair: PairDevice, ensemble: Ensemble, shots: int) -> None:
        self._pair, self._ensemble, self._shots = pair, ensemble, shots
        self._play = lru_cache(maxsize=_REMEMBERED_WAVEFORMS)(self._chances)

    def __call__(self, drives: Sequence[Complexes], dt: float) -> Floats:
        longest = max(map(len, drives))
        padded = (np.pad(np.asarray(drive, dtype=complex), (longest - len(drive), 0)) for drive in drives)
        return self._play(*(each.tobytes() for each in padded), float(dt))

    def _chances(self, first: bytes, second: bytes, dt: float) -> Floats:
        maps, ground = np.eye(16)[None], np.vstack([GROUND, GROUND])
        if first:
            timelines = Timeline(Waveform(first, dt)), Timeline(Waveform(second, dt))
            (maps,) = pair_maps(
                self._ensemble, self._pair, [PairJob(timelines, self._shots, ground_only=True)]
            )
        chances = self._pair.chances(maps, ground, ground)
        warn_if_coarse({"a waveform": coarseness(chances, self._shots)})
        return chances.mean(axis=0)

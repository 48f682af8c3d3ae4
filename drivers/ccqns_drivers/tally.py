"""Shots in the forms that Qiskit expects."""

from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from ccqns_drivers.discriminator import Discriminator
from ccqns_lab.core.arrays import Complexes
from ccqns_lab.core.measurements import Count
from ccqns_lab.io.backend import circuit_result


class Tally:
    """One circuit's shots so far. Without a discriminator they stay IQ points."""

    def __init__(
        self, circuit: QuantumCircuit, discriminator: Discriminator | None, *, keep_shots: bool
    ) -> None:
        self._circuit, self._discriminator = circuit, discriminator
        self._keep = keep_shots or discriminator is None
        self._kept: list[np.ndarray] = []
        self._shots = self._ones = 0

    def add(self, points: Complexes) -> None:
        shots = self._discriminator.classify(points) if self._discriminator else points
        self._shots, self._ones = self._shots + shots.size, self._ones + int(np.count_nonzero(shots))
        if self._keep:
            self._kept.append(shots)

    def as_count(self) -> Count | None:
        """A row of counts, if this is a tomography circuit with classified shots."""
        labels = [self._circuit.metadata.get(key) for key in ("sequence", "prepare", "measure")]
        if None in labels or not self._shots or not self._discriminator:
            return None
        return Count(labels[0], labels[1], labels[2], self._shots, self._ones)

    def as_result(self, meas_return: str) -> dict[str, Any]:
        form = {} if self._discriminator else {"meas_level": 1, "meas_return": meas_return}
        return circuit_result(self._circuit, self._shots, self._data(meas_return), **form)

    def _data(self, meas_return: str) -> dict[str, Any]:
        shots = np.concatenate(self._kept) if self._keep else None
        if shots is not None and not self._discriminator:
            pairs = np.stack([shots.real, shots.imag], axis=-1)[:, None]
            return {"memory": (pairs.mean(axis=0) if meas_return == "avg" else pairs).tolist()}
        counts = {"0x0": self._shots - self._ones, "0x1": self._ones}
        data: dict[str, Any] = {"counts": {outcome: count for outcome, count in counts.items() if count}}
        if shots is not None:
            data["memory"] = np.where(shots, "0x1", "0x0").tolist()
        return data

"""Spectra as an xarray dataset."""

from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ccqns_lab.core.records import Spectrum
from ccqns_lab.results.result import Result

_AXES = {1: ["omega"], 2: ["omega1", "omega2"]}


class SpectraDataset(xr.Dataset):
    """A dataset that survives the JSON encoder of qiskit-experiments."""

    __slots__ = ()

    def __json_encode__(self) -> dict[str, Any]:
        return self.to_dict()

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Self:
        return cls.from_dict(value)


def spectra_dataset(result: Result) -> SpectraDataset:
    """Each quantity and its `_stderr` over `estimator` and `omega`, or `omega1` and `omega2`.

    A point that an estimator does not cover is NaN.
    """
    tables: dict[str, list[pd.DataFrame]] = {}
    for spectrum in result.spectra:
        tables.setdefault(spectrum.quantity, []).append(_table(spectrum))
    merged = xr.merge([pd.concat(parts).to_xarray() for parts in tables.values()], join="outer")
    if "estimator" in merged.coords:
        merged = merged.assign_coords(estimator=np.array(list(merged["estimator"].values), dtype=str))
    for name, variable in merged.variables.items():
        if name != "estimator":
            variable.attrs["units"] = (
                "rad/s" if name in merged.coords else "1/Hz" if str(name).startswith("s_amplitude") else "1/s"
            )
    return SpectraDataset(merged.data_vars, attrs={"target": result.target, "status": result.status})


def _table(spectrum: Spectrum) -> pd.DataFrame:
    omega = spectrum.omega[:, None] if spectrum.omega.ndim == 1 else spectrum.omega
    # Estimators reach the same comb point by different arithmetic.
    rounded = np.char.mod("%.10g", omega).astype(float)
    index = pd.MultiIndex.from_arrays(
        [[spectrum.estimator] * len(omega), *rounded.T], names=["estimator", *_AXES[omega.shape[1]]]
    )
    columns = {spectrum.quantity: spectrum.value, f"{spectrum.quantity}_stderr": spectrum.stderr}
    return pd.DataFrame(columns, index)[~index.duplicated()]

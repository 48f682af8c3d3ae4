"""The files and bundled names that flags give."""

from pathlib import Path
from typing import Any

from ccqns_experiments.storage.folder import qubit_folders, require_not_run_data
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.stored_result import read_result
from ccqns_lab.results.result import Result


def require_output_file(out: Path, *inputs: Path) -> None:
    """Refuse a bad --out before the work is done."""
    if out.is_dir():
        raise InputError(f"--out must be a file, but {out} is a folder.")
    if any(parent.is_file() for parent in out.parents):
        raise InputError(f"--out must lie in a folder, but {out} lies in a file.")
    if out.is_file() and any(each.exists() and out.samefile(each) for each in inputs):
        raise InputError(f"--out must not overwrite an input, but {out} is one.")
    require_not_run_data(out)


def result_at(run_dir: Path) -> Result:
    if not (run_dir / "summary.json").is_file() and (several := qubit_folders(run_dir)):
        raise InputError(f"RUN_DIR must be one qubit's, such as {several[0]}, but {run_dir} holds several.")
    return read_result(run_dir)


def device_at(given: Path) -> Any:
    """The device in a file, or else the bundled one of this name."""
    from ccqns_sim import bundled_device, load_device
    from ccqns_sim.device import bundled_names

    return (
        bundled_device(str(given))
        if str(given) in bundled_names() and not given.is_file()
        else load_device(given)
    )


def station_at(given: Path, *, of_pair: bool = False) -> Path:
    from ccqns_drivers import virtual_station_file

    if str(given) != "virtual" or given.is_file():
        return given
    return virtual_station_file().with_name("pair_station.yaml") if of_pair else virtual_station_file()

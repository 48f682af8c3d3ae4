"""Outputs that are derived from a run, and must not cost an earlier result."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from ccqns_experiments.storage.folder import SETTINGS, SUMMARY
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.writing import write_atomically


@contextmanager
def keeping_earlier(path: Path) -> Iterator[None]:
    """If the file is replaced by other content, the earlier one stays beside it, as name.1.json and so on."""
    earlier = path.read_bytes() if path.is_file() else None
    yield
    if earlier is not None and earlier != path.read_bytes():
        names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
        write_atomically(next(name for name in names if not name.exists()), earlier)


def require_no_other_result(out: Path, own: str) -> None:
    """Refuse a folder that holds a run, or a report that does not go with a file of the name `own`."""
    held = [name for name in (SUMMARY, SETTINGS) if (out / name).exists()]
    held += ["report.html"] * ((out / "report.html").exists() and not (out / own).exists())
    if held:
        raise InputError(
            f"--out must not overwrite a result, but {out} holds {held[0]}. Choose another --out."
        )

"""What differs on Windows and on network shares: files that are held open, paths, and commands."""

import atexit
import os
import re
import shlex
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path, PurePath
from urllib.parse import quote

# In seconds. A virus scanner or a backup lets go within these, and a spreadsheet does not at all.
_PAUSES = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0)
_MOUNTS = Path("/proc/mounts")
_REMOTE_FILE_SYSTEMS = ("nfs", "cifs", "smb", "afs", "9p", "ceph", "lustre", "gpfs", "beegfs", "fuse.")
# What cmd or PowerShell would act on even between double quotes.
_EXPANDED_ON_WINDOWS = re.compile(r"[\"“”„`]|%(?=[^%\\]+%)|\$(?=[\w({])")


def patiently(change: Callable[[], object]) -> None:
    """Change a file, and try again for two seconds: Windows refuses while another program has it open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            change()
            return
        time.sleep(pause)
    try:
        change()
    except PermissionError as error:
        cause = f"{error.strerror}. If another program has the file open, close it there"
        raise PermissionError(error.errno, cause, error.filename2 or error.filename) from error


def remove(path: Path) -> None:
    patiently(lambda: path.unlink(missing_ok=True))


def remove_if_free(path: Path) -> None:
    """Remove a file that does no harm by staying."""
    with suppress(PermissionError):
        path.unlink(missing_ok=True)


def give_qcodes_a_home() -> None:
    """QCoDeS writes to ~/.qcodes when it is imported. If that would fail, point it at a temporary folder."""
    if "QCODES_USER_PATH" in os.environ:
        return
    schemas = Path(os.path.expanduser("~"), ".qcodes", "schemas")
    with suppress(OSError):
        schemas.mkdir(parents=True, exist_ok=True)
        if os.access(schemas, os.W_OK):
            return
    os.environ["QCODES_USER_PATH"] = scratch = tempfile.mkdtemp(prefix="qcodes-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)


def is_on_share(path: Path) -> bool:
    """Whether the path may lead to another computer. Windows resolves a mapped drive to \\\\server\\share."""
    resolved = path.resolve()
    if path.as_posix().startswith("//") or resolved.as_posix().startswith(("//", "/Volumes/")):
        return True
    try:
        mounts = [line.split()[1:3] for line in os.fsdecode(_MOUNTS.read_bytes()).splitlines()]
    except OSError:
        return False
    kinds = {Path(point.replace("\\040", " ")): kind for point, kind in mounts}
    nearest = next((kinds[folder] for folder in (resolved, *resolved.parents) if folder in kinds), "")
    return nearest.startswith(_REMOTE_FILE_SYSTEMS)


def sqlite_location(path: PurePath) -> str:
    """What follows `file:` in SQLite's URI of an absolute path.

    The authority stays empty, or SQLite would take the server of //server/share for one and refuse it.
    """
    text = re.sub(r"^//\?/(UNC/)?", lambda prefix: "//" if prefix[1] else "", path.as_posix())
    return f"//{'' if text.startswith('/') else '/'}{quote(os.fsencode(text), safe='/:')}"


def command_line(words: Iterable[object]) -> str:
    """A command to type in this system's shell. No word in it can act as more than a word."""
    if sys.platform != "win32":
        return shlex.join(map(str, words))
    plain = (_EXPANDED_ON_WINDOWS.sub("?", str(word)) for word in words)
    return " ".join(word if re.fullmatch(r"[\w\-.:/\\]+", word) else _in_quotes(word) for word in plain)


def _in_quotes(word: str) -> str:
    # A backslash before the closing quote would make that part of the word.
    return '"{}"'.format(re.sub(r"(\\+)$", r"\1\1", word))

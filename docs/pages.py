"""Run the code on a page of the manual, as a reader would.

`python docs/pages.py [PAGE]…` runs the tutorials, and renews their pictures and the output that they show.

- A `python` block runs, unless the line before it is `<!-- not run: reason -->`.
- In a tutorial, an `sh` block holds `ccqns` commands, which run too.
- A block that follows "as `name`:" is saved under that name.
- A `text` block straight after a block that ran is its output.
- The picture `images/PATH` of a tutorial is the file PATH that its code writes.
"""

import io
import re
import shlex
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

from PIL import Image

from ccqns_experiments.cli import main as ccqns

DOCS = Path(__file__).resolve().parent
TUTORIALS = DOCS / "tutorials"
BLOCK = re.compile(
    r"(?:as `(?P<file>[\w.]+)`:\n\n|(?P<skip><!-- not run: .* -->)\n)?"
    r"^```(?P<language>\w+)\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<output>(?s:.*?))^```\n)?",
    re.MULTILINE,
)


def run(page: Path, folder: Path) -> tuple[dict[str, Any], str]:
    """The names that the page's Python leaves, and the page with the output of this run."""
    shutil.copytree(DOCS.parent / "examples", folder / "examples")
    names: dict[str, Any] = {}

    def renewed(block: re.Match[str]) -> str:
        if block["skip"]:
            return block[0]
        with redirect_stdout(io.StringIO()) as printed:
            if block["file"]:
                Path(block["file"]).write_text(block["code"], encoding="utf-8")
            elif block["language"] == "python":
                exec(compile(block["code"], page.name, "exec"), names)
            elif block["language"] == "sh" and page.parent == TUTORIALS:
                for line in block["code"].replace("\\\n", "").splitlines():
                    program, *arguments = shlex.split(line, comments=True)
                    if program != "ccqns" or ccqns(arguments):
                        raise RuntimeError(f"{page.name} must hold ccqns commands that work, but has: {line}")
        if block["output"] is None or not printed.getvalue():
            return block[0]
        return f"{block.string[block.start() : block.start('output')]}{printed.getvalue()}```\n"

    with chdir(folder):
        return names, BLOCK.sub(renewed, page.read_text(encoding="utf-8"))


def pictures(page: Path) -> list[str]:
    found = re.findall(r"\]\(images/([^)]+)\)", page.read_text(encoding="utf-8"))
    return found if page.parent == TUTORIALS else []


def renew(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        page.write_text(run(page, Path(folder))[1], encoding="utf-8")
        for name in pictures(page):
            (target := page.parent / "images" / name).parent.mkdir(parents=True, exist_ok=True)
            with Image.open(Path(folder, name)) as picture:
                picture.convert("RGB").save(target, optimize=True)


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or sorted(TUTORIALS.glob("*.md")):
        renew(each)

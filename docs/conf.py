"""The site: `sphinx-build -W docs build/site`. It needs no network to build or to read."""

import re
from importlib.metadata import version as installed
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

DOCS = Path(__file__).parent

project = html_title = "ccqns-lab"
release = installed(project)
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
highlight_language = "text"

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """The sidebar follows the README's table of pages. A page that the table lacks goes under "More"."""
    if name != "index":
        return
    table = (DOCS.parent / "README.md").read_text(encoding="utf-8").partition("\n## Manual\n")[2]
    rows = re.findall(r"^\| (\w[^|]*) \|(.*)", table, re.MULTILINE)
    groups = {caption: re.findall(r"\(docs/([\w/-]+)\.md\)", links) for caption, links in rows}
    groups["More"] = sorted(app.env.found_docs.difference(["index"], *groups.values()))
    for caption, pages in groups.items():
        if pages:
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"])


def keep_symbols(app: Sphinx, what: str, name: str, obj: object, options: object, lines: list[str]) -> None:
    """In our docstrings |F| is a magnitude and *shape unpacks, but reStructuredText takes both for markup."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[index] = re.sub(
                r"(`[^`]*`)|\||(?<= )\*(?=\w)", lambda found: found[1] or "\\" + found[0], line
            )


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", keep_symbols)

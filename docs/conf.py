"""Sphinx builds the site from plain Markdown pages. `_complete` adds what only it needs."""

import re
from pathlib import Path
from typing import Any

from pygments.lexers.python import PythonLexer

import blochtrack

project, release = "blochtrack", blochtrack.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "blochtrack", False
default_role = "literal"
myst_heading_anchors = 3
myst_enable_extensions = ["html_image"]
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]  # which may name several at once

# The pages that lie where users look for them.
_ELSEWHERE = {"configuration": "../config/README.md", "changelog": "../CHANGELOG.md"}
_MEMBERS = "from_response", "isotropic", "save", "plot", "to_pandas", "to_xarray"


def _navigation(start_page: str) -> str:
    """A menu with the start page's sections and the links in their tables."""
    trees = []
    for title, section in re.findall(r"^## (.*)\n((?:(?!^## ).*\n)*)", start_page, re.MULTILINE):
        pages = "\n".join(re.findall(r"^\| \[.*?\]\((\S+)\.md\)", section, re.MULTILINE))
        trees += [f"```{{toctree}}\n:hidden:\n:caption: {title}\n\n{pages}\n```"] * bool(pages)
    return "\n".join(trees)


def _entry(name: str) -> str:
    thing = getattr(blochtrack, name)
    directive = f".. auto{'class' if isinstance(thing, type) else 'function'}:: blochtrack.{name}"
    if members := [member for member in _MEMBERS if hasattr(thing, member)]:
        directive += f"\n   :members: {', '.join(members)}"
    return f"## {name}\n\n```{{eval-rst}}\n{directive}\n```\n"


def _complete(app: Any, page: str, source: list[str]) -> None:
    if page in _ELSEWHERE:
        text = Path(app.srcdir, _ELSEWHERE[page]).read_text("utf-8")
        source[0] = re.sub(r"\]\((\.\./)?docs/", "](", text)
    for name, file in _ELSEWHERE.items():
        source[0] = source[0].replace(file, f"{name}.md")
    if page == "index":
        source[0] += "\n" + _navigation(source[0])
    if page == "api":
        source[0] += "\n" + "\n".join(
            map(_entry, re.findall(r"^\| `(\w+)`", source[0], re.MULTILINE))
        )


def setup(app: Any) -> None:
    app.add_lexer("snakemake", PythonLexer)
    app.connect("source-read", _complete)

"""The manual as a site, for `scripts/site.sh`.

The source folder is the checkout, so that the links which work in the repository work on the site.
"""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import napari_colorvtv
from napari_colorvtv import color, extension

project = "napari-colorvtv"
author = copyright = "The napari-colorvtv developers"
release = napari_colorvtv.__version__

# autodoc reads live objects, which matters: the Parameters sections are made at import.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 4

default_role = "py:obj"
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_google_docstring = False
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"


def list_pages(app: Sphinx, name: str, source: list[str]) -> None:
    """The README's table is the one list of pages. A page that it leaves out fails the build."""
    if name == root_doc:
        pages = re.findall(r"\]\(([\w/-]+)\.md\)", source[0].partition("\n## Manual\n")[2])
        entries = "\n".join(dict.fromkeys([*pages, "docs/api"]))
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}\n```\n"


def escape(app: Sphinx, kind: str, name: str, obj: object, _: object, lines: list[str]) -> None:
    """reStructuredText would read the norm |u| as a substitution, and "F. Åström" as a list."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            escaped = re.sub(r"(`+[^`]*`+| \| )|\|", lambda found: found[1] or r"\|", line)
            lines[index] = re.sub(r"^( *[A-Z])\. ", r"\1\\. ", escaped)


def check_exports(app: Sphinx, environment: BuildEnvironment) -> None:
    """autodoc leaves out some kinds of object without a word, such as an imported alias."""
    described = environment.domains["py"].objects
    for module in napari_colorvtv, color, extension:
        for name in module.__all__:
            if not {f"{module.__name__}.{name}", f"napari_colorvtv.{name}"} & described.keys():
                logging.getLogger(__name__).warning("docs/api.rst lacks %s", name)


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", list_pages)
    app.connect("autodoc-process-docstring", escape)
    app.connect("env-check-consistency", check_exports)
    app.connect("build-finished", write_index)

"""Sphinx's settings, for `make docs`. The sources are the plain files of the checkout."""

import os
import shutil
import subprocess
import sys
from itertools import groupby
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

ROOT = Path(__file__).parents[1]
# The tests of the demos can leave their pictures here, so that no demo has to run twice.
PICTURES = Path(os.environ.get("DOLFINX_SLOD_PICTURES", ROOT / "build" / "pictures")).resolve()
PAGES = [
    *("installation", "tutorial", "parameters", "applications", "demos", "case-file", "readers"),
    *("api", "reference", "method", "accuracy", "performance", "file-format", "architecture"),
]

project, root_doc = "dolfinx-slod", "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "demos/demo_*.py"]
source_suffix = {".md": "markdown", ".py": "markdown"}
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_member_order, autodoc_typehints, napoleon_use_ivar = "bysource", "description", True
html_theme, html_title, html_show_copyright, html_copy_source = "furo", project, False, False
# Browsers typeset MathML themselves, where MathJax would be fetched from the network.
html_math_renderer = "mathml"


def toctree(*names):
    return "\n".join(["", "```{toctree}", ":hidden:", ":glob:", *names, "```", ""])


def pictures(demo):
    """Those of a demo's quick mode. It is run, unless they are newer than it."""
    folder = PICTURES / demo.stem
    if not any(path.stat().st_mtime > demo.stat().st_mtime for path in folder.glob("*.png")):
        subprocess.run([sys.executable, demo, "--quick", "--output", folder], check=True)
    return [os.path.relpath(path, demo.parent) for path in sorted(folder.glob("*.png"))]


def demo_page(demo):
    """A demo as Markdown: its unindented comments are the text, and its pictures come last."""
    parts = []
    for is_text, group in groupby(demo.read_text().splitlines(), lambda line: line[:1] == "#"):
        if is_text:
            parts.append("\n".join(line[2:] for line in group))
        elif code := "\n".join(group).strip():
            parts.append(f"```python\n{code}\n```")
    parts.append(f"## Result\n\nFrom `python demos/{demo.name} --quick`, which is the small run.")
    return "\n\n".join(parts + [f"![The result]({path})" for path in pictures(demo)])


def complete(app, name, source):
    if name == root_doc:
        source[0] += toctree(*(f"docs/{page}" for page in PAGES), "CONTRIBUTING")
    elif name == "docs/demos":
        source[0] += toctree("../demos/demo_*")
    elif name.startswith("demos/"):
        source[0] = demo_page(ROOT / f"{name}.py")


def typeset(translator, node):
    translator.body.append(tex2mathml(node.astext(), isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("source-read", complete)
    app.connect("build-finished", add_index)

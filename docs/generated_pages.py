"""MkDocs hooks that make pages of the README, the examples and the docstrings."""

import ast
import re
from pathlib import Path

from mkdocs.structure.files import File

import sparsebox

ROOT = Path(__file__).parents[1]
ADAPTERS = {
    "pyomo": ["replace_ipopt"],
    "cyipopt": ["Problem", "minimize_ipopt", "replace_cyipopt"],
    "casadi": ["nlpsol", "solve", "replace_ipopt"],
    "openmdao": ["SparseboxSolver", "SparseboxDriver"],
    "petsc": ["use"],
}


def gallery():
    yield "# Examples"
    for path in [*sorted(ROOT.glob("examples/*.py")), ROOT / "mpi/contact_in_dolfinx.py"]:
        source = path.read_text()
        yield f"## {path.stem}"
        yield re.sub(r"Usage: (.*)", r"Usage: `\1`", ast.get_docstring(ast.parse(source)))
        if (ROOT / f"docs/{path.stem}.png").exists():
            yield f"![What {path.name} draws]({path.stem}.png)"
        yield f"<details><summary>{path.name}</summary>\n\n```python\n{source}```\n\n</details>"


def docstrings():
    yield "# Functions and classes"
    for name in sparsebox.__all__:
        if getattr(getattr(sparsebox, name), "__module__", "").startswith("sparsebox."):
            yield f"::: sparsebox.{name}"
    for module, names in ADAPTERS.items():
        yield from (f"::: sparsebox.{module}.{name}" for name in names)


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text().replace("](docs/", "]("),
        "CONTRIBUTING.md": (ROOT / "CONTRIBUTING.md").read_text().replace("](docs/", "]("),
        "gallery.md": "\n\n".join(gallery()),
        "docstrings.md": "\n\n".join(docstrings()),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links to scripts work as they are in the repository. On the site they lead to the gallery."""
    markdown = re.sub(r"\]\((?:\.\./)?(?:examples|mpi)/(\w+)\.py\)", r"](gallery.md#\1)", markdown)
    return re.sub(r"\]\((?:\.\./)?examples/?\)", "](gallery.md)", markdown)

"""Build the manual into site/. A broken link, a missing name or an unlisted page fails the build.

The pages in docs/ are written to be read in the repository too. They are copied to a scratch
folder, beside pages that are made from the README, the examples and the docstrings.
"""

import ast
import pkgutil
import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import main as sphinx_build

import sparsebox

HERE = Path(__file__).resolve().parent
DOCS, ROOT = HERE.parent, HERE.parents[1]
LINK = r"\[([^\]]+)\]\(([^)]+)\)"


def toctree(entries, caption=""):
    return "\n".join(
        ["```{toctree}", ":hidden:", f":caption: {caption}" if caption else "", *entries, "```"]
    )


def index(readme):
    """The README, whose last table also gives the menu."""
    yield readme
    for task, links in re.findall(r"^\| (.*) \| (\[.*) \|$", readme, re.MULTILINE):
        yield toctree([f"{title} <{page}>" for title, page in re.findall(LINK, links)], task)


def gallery():
    yield "# Examples"
    yield 'Run one as `python examples/NAME.py`. Those that draw need `pip install ".[plot]"`.'
    paths = [*ROOT.glob("examples/*.py"), ROOT / "mpi/contact_in_dolfinx.py"]
    drawn = {path.stem for path in DOCS.glob("pictures/*.png")}
    for path in sorted(paths, key=lambda path: (path.stem not in drawn, path.stem)):
        source = path.read_text("utf-8")
        code = source.split('"""', 2)[2].strip()
        yield f"## {path.stem}"
        yield re.sub(r"Usage: (.*)", r"Usage: `\1`", ast.get_docstring(ast.parse(source)))
        if path.stem in drawn:
            yield f"![What {path.name} draws](pictures/{path.stem}.png)"
        yield f"<details><summary>The code</summary>\n\n```python\n{code}\n```\n\n</details>"


def docstring_page(name):
    if name not in sparsebox.__all__:
        directive = f"automodule:: sparsebox.{name}\n   :members:"
    elif isinstance(getattr(sparsebox, name), type):
        directive = f"autoclass:: sparsebox.{name}\n   :members:"
    else:
        directive = f"autofunction:: sparsebox.{name}"
    return f"{name}\n{'=' * len(name)}\n\n.. {directive}\n"


def with_docstrings(pages):
    """Give each name in the reference's table a page, and a link to it."""
    table = re.search(r"(^\|.*\n)+", pages["reference.md"], re.MULTILINE)[0]
    names = re.findall(r"`(\w+)`", table)
    linked = re.sub(r"`(\w+)`", r"[`\1`](api/\1.rst)", table)
    menu = toctree([f"api/{name}" for name in names])
    reference = pages["reference.md"].replace(table, f"{linked}\n{menu}\n")
    return pages | {"reference.md": reference} | {f"api/{n}.rst": docstring_page(n) for n in names}


def for_the_site(text):
    """Links to scripts lead to the gallery, and the pages of the root lie beside the others."""
    text = re.sub(r"\]\((?:\.\./)?(?:examples|mpi)/(\w+)\.py\)", r"](gallery.md#\1)", text)
    text = text.replace("](examples)", "](gallery.md)").replace("](docs/", "](")
    return text.replace("](../CONTRIBUTING.md)", "](CONTRIBUTING.md)")


def all_pages():
    def read(path):
        return for_the_site(path.read_text("utf-8"))

    pages = {path.relative_to(DOCS).as_posix(): read(path) for path in DOCS.rglob("*.md")}
    pages["index.md"] = "\n\n".join(index(read(ROOT / "README.md")))
    pages["CONTRIBUTING.md"] = read(ROOT / "CONTRIBUTING.md")
    pages["gallery.md"] = "\n\n".join(gallery())
    families = re.findall(r"^- \[.*\]\((algorithms/\w+\.md)\)$", pages["algorithms.md"], re.M)
    pages["algorithms.md"] = pages["algorithms.md"].replace(
        "\n\n", f"\n\n{toctree(families)}\n\n", 1
    )
    return with_docstrings(pages)


def missing_names(pages):
    """The public names that have no page, and the names in the pages that do not exist."""
    own = [n for n in sparsebox.__all__ if getattr(sparsebox, n).__module__.startswith("sparsebox")]
    yield from (name for name in own if f"api/{name}.rst" not in pages)
    for name in set(re.findall(r"\bsparsebox(?:\.\w+)+", "\n".join(pages.values()))):
        try:
            pkgutil.resolve_name(name)
        except AttributeError:
            yield name


def main():
    pages = all_pages()
    shutil.rmtree(ROOT / "site", ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        shutil.copytree(DOCS / "pictures", source / "pictures")
        for name, text in pages.items():
            (source / name).parent.mkdir(exist_ok=True)
            (source / name).write_text(text, "utf-8")
        places = ["-c", HERE, "-d", Path(scratch, "trees"), source, ROOT / "site"]
        failed = sphinx_build(["--quiet", "--fail-on-warning", *map(str, places)])
    if failed:
        sys.exit(failed)
    if missing := sorted(missing_names(pages)):
        sys.exit(f"Missing from the package or from the reference: {', '.join(missing)}")
    print(f"Open {ROOT / 'site/index.html'}")


if __name__ == "__main__":
    main()

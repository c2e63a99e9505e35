"""The imports point one way, and the reference lists exactly the public names."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sparsebox

ROOT = Path(__file__).parents[1]
REFERENCE = (ROOT / "docs/reference.md").read_text()
DOCUMENTED = [
    name
    for name, it in vars(sparsebox).items()
    if name in sparsebox.__all__
    and it.__module__.startswith("sparsebox")
    and "Parameters" in it.__doc__
]


def imports():
    """Each module of the package, with those that it imports."""
    paths = [p for p in (ROOT / "sparsebox").glob("*/**/*.py") if p.stem != "__init__"]
    modules = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in paths}
    for module, path in modules.items():
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        named = {m for n in nodes for a in n.names for m in (n.module, f"{n.module}.{a.name}")}
        yield module, named & modules.keys()


def test_no_modules_import_each_other():
    assert list(TopologicalSorter(dict(imports())).static_order())


def test_imports_point_down_the_table_of_packages():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    order = ["problems", *re.findall(r"`(\w+)`", " ".join(rows))]
    for module, imported in imports():
        for other in imported:
            assert order.index(module.split(".")[1]) <= order.index(other.split(".")[1]), other


def test_the_reference_lists_the_public_names():
    opening = REFERENCE.partition("\n## ")[0]
    table = "".join(re.findall(r"^\|.*", opening, re.MULTILINE))
    listed = {*re.findall(r"`(\w+)`", table), *re.findall(r"`sparsebox\.(\w+)`", opening)}
    modules = {path.stem for path in ROOT.glob("sparsebox/[!_]*.py")}
    assert listed == {*sparsebox.__all__, *modules, "problems"}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_docstring_lists_each_argument(name):
    function = getattr(sparsebox, name)
    section = re.search(r"Parameters\n-+\n(.*?)\n\n\w+\n---", inspect.getdoc(function), re.DOTALL)
    headings = re.findall(r"^([\w*][\w*, ]*)", section[1], re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(headings))) == set(
        inspect.signature(function).parameters
    )


def test_each_page_that_the_source_names_exists():
    source = "".join(path.read_text() for path in ROOT.glob("[ks]*/**/*.py"))
    named = set(re.findall(r"docs/[\w/]+\.md", source))
    assert named and [page for page in named if not (ROOT / page).exists()] == []


def test_no_kernel_that_reorders_sums_takes_a_power():
    kernels = [
        node
        for path in ROOT.glob("kernels/**/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if "summing_kernel" in map(ast.unparse, getattr(node, "decorator_list", ()))
    ]
    with_power = [k.name for k in kernels if any(isinstance(n, ast.Pow) for n in ast.walk(k))]
    assert kernels and with_power == []


def test_each_symptom_quotes_the_source():
    page = (ROOT / "docs/troubleshooting.md").read_text()
    first_cells = " ".join(re.findall(r"^\| (.*?) \|", page, re.MULTILINE))
    quoted = re.findall(r'"(.*?)"', first_cells)
    source = "".join(path.read_text() for path in ROOT.glob("sparsebox/**/*.py"))
    assert quoted and [text for text in quoted if text not in source] == []

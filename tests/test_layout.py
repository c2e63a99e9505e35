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
SOLVERS = ["root", "mcp", "lcp", "minimize", "least_squares", "lsq_linear", "nnls"]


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
    functions = REFERENCE.partition("## Functions")[2].partition("## Common")[0]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", functions, re.MULTILINE))
    listed = set(re.findall(r"`(\w+)[`(]", first_cells)) | {"Model", "Result", "Status"}
    assert listed == set(sparsebox.__all__)
    assert all(hasattr(sparsebox, name) for name in listed)


@pytest.mark.parametrize("name", SOLVERS)
def test_the_reference_lists_each_argument(name):
    table = REFERENCE.partition("## Common arguments")[2].partition("## Result")[0]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
    common = set(re.findall(r"`(\w+)`", first_cells))
    row = re.search(rf"^\| `{'root' if name == 'mcp' else name}` \| `(.*?)`", REFERENCE, re.M)
    own = set(row[1].split(", "))
    taken = set(inspect.signature(getattr(sparsebox, name)).parameters)
    assert own <= taken <= own | common
    assert common - taken <= {"x_scale", "diff_step"}

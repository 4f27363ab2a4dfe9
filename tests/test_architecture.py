import ast
import functools
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import mpcsolve
from mpcsolve._former_modules import MOVED_TO

PACKAGE = Path(mpcsolve.__file__).parent
# A file may import from its own folder and from those on the lines before. Those on one line do not import each other.
LAYERS = [
    ["_base"],
    *([f"kernels/{group}"] for group in ("runtime", "linalg", "kkt", "qp", "nlp", "mpc")),
    ["kernels"],
    ["backends", "plotting", "symbolic"],
    ["solvers"],
    ["problems"],
    ["models"],
    ["reformulation"],
    ["estimation", "general"],
    ["control"],
    ["simulation"],
    ["comparison", "plants", "conformance.py", "_former_modules.py"],
    ["__init__.py"],
    ["cli.py"],
    ["__main__.py"],
]
HEIGHT = {layer: height for height, line in enumerate(LAYERS) for layer in line}
# The controller's thin methods, such as `simulate`, import these when they are called.
ON_DEMAND = {("control/controller.py", "simulation")}
PEERS = {"clarabel", "daqp", "osqp", "piqp", "qpsolvers"}
SOURCES = sorted(path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))


@functools.cache
def imports(source):
    """Each dotted name, and whether it is imported along with the file."""
    tree, found = ast.parse((PACKAGE / source).read_text(encoding="utf-8")), []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found += [(alias.name.split("."), node in tree.body) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            found += [([*node.module.split("."), alias.name], node in tree.body) for alias in node.names]
    return found


def file_of(dotted):
    stems = ("/".join(dotted[1:end]) for end in range(len(dotted), 0, -1))
    files = (name.lstrip("/") for stem in stems for name in (f"{stem}.py", f"{stem}/__init__.py"))
    return next(name for name in files if name in SOURCES)


def imported_files(source):
    return [(file_of(dotted), is_eager) for dotted, is_eager in imports(source) if dotted[0] == "mpcsolve"]


def layer_of(source):
    return next(layer for layer in HEIGHT if source == layer or source.startswith(layer + "/"))


@pytest.mark.parametrize("source", SOURCES)
def test_imports_point_down(source):
    own = layer_of(source)
    for target, is_eager in imported_files(source):
        layer = layer_of(target)
        assert layer == own or HEIGHT[layer] < HEIGHT[own] or (not is_eager and (source, layer) in ON_DEMAND), target


def test_no_files_import_each_other_in_a_cycle():
    """Imports in functions and for type checking count too."""
    graph = {source: {target for target, _ in imported_files(source)} for source in SOURCES}
    assert sorted(graphlib.TopologicalSorter(graph).static_order()) == SOURCES


def test_a_files_name_says_what_is_in_it_without_its_folder():
    counts = Counter(Path(source).name for source in SOURCES)
    shared = {name for name, count in counts.items() if count > 1}
    assert shared == {"__init__.py", "interior_point.py"}  # stored controllers name both modules of the latter


@pytest.mark.thorough
@pytest.mark.parametrize(("former", "present"), MOVED_TO.items())
def test_a_module_that_has_moved_can_be_the_first_import(former, present):
    program = f"import mpcsolve.{former}; print(mpcsolve.{former}.__name__)"
    shown = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert shown.strip() == f"mpcsolve.{present}"


def test_other_solvers_are_imported_only_to_compare_and_to_export():
    users = {source for source in SOURCES if any(dotted[0] in PEERS for dotted, _ in imports(source))}
    assert {user for user in users if not user.startswith("comparison/")} == {"problems/qpsolvers_form.py"}


def test_casadi_solves_nothing_outside_the_comparison():
    for source in SOURCES:
        text = (PACKAGE / source).read_text(encoding="utf-8")
        assert layer_of(source) == "comparison" or not re.search(r"casadi\.(nlpsol|qpsol|conic|Opti|rootfinder)", text)


def test_a_linear_step_loads_neither_other_solvers_nor_matplotlib():
    program = "import sys, mpcsolve; mpcsolve.plants.aircraft().run(3); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "mpcsolve" in loaded
    assert not (PEERS | {"casadi", "matplotlib"}) & set(loaded)

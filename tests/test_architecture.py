import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import mpcsolve

PACKAGE = Path(mpcsolve.__file__).parent
# A module may import from its own layer and from those before it. Plotting imports nothing of ours above arrays.
LAYERS = ["runtime", "kernels", "backends", "plotting", "solvers", "symbolic", "problems", "models", "reformulation"]
LAYERS += ["control", "estimation", "general", "comparison", "plants", "conformance", "__init__", "cli", "__main__"]
PEERS = {"clarabel", "daqp", "osqp", "piqp", "qpsolvers"}
SOURCES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imports(source):
    for node in ast.walk(ast.parse((PACKAGE / source).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def layer(name):
    return LAYERS.index(name if name in LAYERS else "__init__")


@pytest.mark.parametrize("source", SOURCES, ids=str)
def test_imports_point_down(source):
    own = LAYERS.index(source.parts[0].removesuffix(".py"))
    upward = [path for path in imports(source) if path[0] == "mpcsolve" and layer([*path, ""][1]) > own]
    assert not upward


def test_other_solvers_are_imported_only_to_compare_and_to_export():
    users = {source.as_posix() for source in SOURCES if any(path[0] in PEERS for path in imports(source))}
    assert {user for user in users if not user.startswith("comparison/")} == {"problems/export.py"}


def test_casadi_solves_nothing_outside_the_comparison():
    for source in SOURCES:
        text = (PACKAGE / source).read_text(encoding="utf-8")
        assert source.parts[0] == "comparison" or not re.search(r"casadi\.(nlpsol|qpsol|conic|Opti|rootfinder)", text)


def test_a_linear_step_loads_neither_other_solvers_nor_matplotlib():
    program = "import sys, mpcsolve; mpcsolve.plants.aircraft().run(3); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "mpcsolve" in loaded
    assert not (PEERS | {"casadi", "matplotlib"}) & set(loaded)

"""Compiled graphs against CasADi's interpreter, and the disk cache."""

import ctypes
import gc
import itertools

import casadi
import numpy as np
import pytest
from scipy import special

from mpcsolve.kernels.linalg.tiles import LANES
from mpcsolve.symbolic import machine_code as compiler
from mpcsolve.symbolic.graph import BINARY, UNARY, Graph

VALUES = [-np.inf, -1e22, -3e6, -7.5, -2.0, -1.0, -0.3, 0.0, 1e-300, 1e-9, 0.5, 0.999, 1.0, 2.5, 700.0, np.inf, np.nan]


def run(graph, points):
    """One row of outputs for each row of inputs."""
    code = compiler.machine_code(graph.digest, lambda: (graph, None))
    call = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(code.address)
    results = []
    for group in np.resize(points, (-(-len(points) // LANES), LANES, points.shape[1])):
        inputs, outputs = group.T.copy(), np.zeros((code.n_places, LANES))
        call(inputs.ctypes.data, outputs.ctypes.data)
        results.append(outputs[: len(graph.outputs)].T)
    return np.concatenate(results)[: len(points)]


def single(name):
    return Graph((2,), (("input", 0), ("input", 1), (name, 0) if name in UNARY else (name, 0, 1)), (2,))


@pytest.mark.parametrize("name", [name for name in UNARY + BINARY if name != "erfinv"])
def test_each_operation_agrees_with_casadi(name):
    points, graph = np.array(list(itertools.product(VALUES, VALUES))), single(name)
    np.testing.assert_allclose(run(graph, points), graph.at_rows(points), rtol=1e-15)


def test_no_scalar_operation_of_casadi_is_missing():
    x, covered = casadi.SX.sym("x", 2), {"assign", "lift", "printme", *UNARY, *BINARY}
    scalar = {
        name.removeprefix("OP_").lower()
        for name in dir(casadi)
        if name.startswith("OP_") and (getattr(casadi, name) <= casadi.OP_ATAN2 or name[3:].lower() in covered)
    }
    assert scalar == covered
    graph = Graph.of([x], casadi.SX.binary(casadi.OP_LIFT, x[0], x[1]))
    assert run(graph, np.array([[2.0, 3.0]])) == 2


def test_the_inverse_error_function():
    points = np.concatenate([VALUES, np.linspace(-1, 1, 101), 1 - 10.0 ** -np.arange(1, 16)])
    found = run(single("erfinv"), np.column_stack([points, points])).ravel()
    np.testing.assert_allclose(found, special.erfinv(points), rtol=1e-13, atol=1e-150)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sines_are_accurate_at_any_size_and_near_their_zeros(name):
    rng = np.random.default_rng(0)
    points = np.concatenate([rng.normal(size=4000) * 10 ** rng.uniform(-3, 8, 4000), np.arange(-400, 400) * np.pi / 2])
    found = run(single(name), np.column_stack([points, points])).ravel()
    np.testing.assert_allclose(found, getattr(np, name)(points), rtol=1e-15)


def test_a_long_graph_is_cut_into_pieces_that_agree():
    x = casadi.SX.sym("x", 12)
    y = x
    for _ in range(8):
        y = y + 0.1 * casadi.tanh(y) * y[::-1] + 0.01 * casadi.sum1(y)
    graph = Graph.of([x], casadi.vertcat(y, casadi.vec(casadi.jacobian(y, x)), x[0], 2))
    assert compiler.handed_on(graph)
    points = np.random.default_rng(0).normal(size=(7, 12))
    np.testing.assert_allclose(run(graph, points), graph.at_rows(points), rtol=1e-11, atol=1e-14)


@pytest.mark.thorough
def test_the_cache_is_used_mended_bounded_and_optional(tmp_path, monkeypatch):
    folder, builds = tmp_path / "models", []
    monkeypatch.setattr(compiler, "_folder", lambda: folder)

    def load(description="a test"):
        gc.collect()
        return compiler.machine_code(description, lambda: builds.append(1) or (single("exp"), [1, 2])).notes

    assert load() == load() == [1, 2] and len(builds) == 1
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-20])
    assert load() == load() == [1, 2] and len(builds) == 2
    monkeypatch.setattr(compiler, "_CACHE_BYTES", 1.5 * entry.stat().st_size)
    load("another")
    assert len(list(folder.iterdir())) == 1
    folder = next(folder.iterdir()) / "inside a file"
    assert load() == load() == [1, 2] and len(builds) == 5

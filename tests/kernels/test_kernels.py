import itertools

import numpy as np
import pytest

from mpcsolve.kernels.linalg import cholesky
from mpcsolve.kernels.linalg.dense import accumulate, largest, multiply
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.runtime.jit import kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Matrix, Vector


class Product(Struct):
    out: Matrix
    a: Matrix
    b: Matrix
    base: Matrix


@kernel
def run_product(product: Product, beta: float, transposed: bool, lower: bool) -> None:
    if transposed:
        multiply(product.out, -2.0, product.a.T, product.b, beta, product.base, lower)
    else:
        multiply(product.out, -2.0, product.a, product.b, beta, product.base, lower)


@kernel
def run_largest(vector: Vector) -> float:
    return largest(vector)


@kernel
def run_cholesky(factor: cholesky.Cholesky, least_pivot: Vector, deleted: int, x: Vector) -> None:
    cholesky.factorise(factor, len(least_pivot), least_pivot)
    cholesky.drop_dependent(factor)
    if deleted >= 0:
        cholesky.delete(factor, deleted)
    cholesky.forward_substitute(factor, x)
    cholesky.back_substitute(factor, x)


@pytest.mark.parametrize(("beta", "transposed"), [(0.0, False), (0.5, False), (0.5, True)])
def test_multiply_equals_numpy_and_writes_only_its_output(beta, transposed):
    rng = np.random.default_rng(0)
    for rows, depth, columns in itertools.product([1, 2, 3, 4, 7, 9], [0, 1, 5], [*range(1, 19), 31, 33, 45]):
        a, b = rng.normal(size=(depth, rows) if transposed else (rows, depth)), operand(depth, columns + 3)
        b[:, :columns], b[:, columns:] = rng.normal(size=(depth, columns)), np.nan
        base, frame = rng.normal(size=(rows, columns)), np.full((rows + 2, columns + 8), 7.0)
        out, expected = frame[1:-1, 4:-4], -2 * (a.T if transposed else a) @ b[:, :columns] + beta * base
        unread = np.full_like(base, np.nan)
        run_product(Product(out=out, a=a, b=b[:, :columns], base=base if beta else unread), beta, transposed, False)
        np.testing.assert_allclose(out, expected, atol=1e-13)
        out[:] = 7.0
        assert (frame == 7.0).all()


@pytest.mark.parametrize("size", range(1, 15))
def test_multiply_gives_the_whole_lower_triangle(size):
    a, out = operand(5, size), operand(size, size)
    a[:] = np.random.default_rng(size).normal(size=a.shape)
    run_product(Product(out=out, a=a, b=a, base=out), 0.0, True, True)
    np.testing.assert_allclose(np.tril(out), np.tril(-2 * a.T @ a), atol=1e-13)


@pytest.mark.parametrize("place", range(0, 40, 3))
def test_largest_keeps_a_nan_wherever_it_is(place):
    vector = np.linspace(-3, 2, 40)
    assert run_largest(vector) == 3
    vector[place] = np.nan
    assert np.isnan(run_largest(vector))


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 8, 11, 30])
@pytest.mark.parametrize("change", ["none", "repeated rows", "deleted row"])
def test_cholesky_solves_like_numpy(size, change):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size + 3))
    listed = np.sort(np.r_[0:size, rng.integers(size, size=3)]) if change == "repeated rows" else np.arange(size)
    deleted = int(rng.integers(size)) if change == "deleted row" else -1
    M, kept = root[listed] @ root[listed].T, root[np.arange(size) != deleted]
    factor = cholesky.Cholesky(U=operand(*M.shape), inverse_pivot=operand(len(M)))
    factor.U[:] = np.where(np.tri(len(M), k=-1), np.nan, M)
    rhs = rng.normal(size=len(kept))
    x = rhs.copy()
    run_cholesky(factor, 1e-10 * M.diagonal(), deleted, x)
    assert factor.size == len(kept)
    np.testing.assert_allclose(x, np.linalg.solve(kept @ kept.T, rhs), rtol=1e-9)


@pytest.mark.parametrize(
    "wrong", [[1.0, 2.0], np.ones(2, np.float32), np.ones(2, int), np.ones((2, 1)), np.ones(4)[::2], np.ones(2, ">f8")]
)
def test_a_kernel_refuses_an_array_that_it_would_misread(wrong):
    with pytest.raises(TypeError, match="contiguous"):
        accumulate(np.zeros(2), wrong)

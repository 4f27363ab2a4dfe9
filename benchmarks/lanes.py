"""An experiment: would small plants gain from reducing four segments in the four lanes of one vector?

It times only the reduction of the segments, on data that is already interleaved. Gathering the weights, the problem
above the segments, and the solves, which sweep each segment twice as often, are left out.
"""

import operator

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, models, overload, register_model

import mpcsolve
from benchmarks import report
from benchmarks.timing import seconds_of

SIZES, HORIZON = [(2, 1), (4, 2), (6, 3), (9, 4), (12, 5)], 256
VECTOR = ir.VectorType(ir.DoubleType(), 4)


class Lanes(types.Type):
    pass


LANES = Lanes("lanes")


@register_model(Lanes)
class LanesModel(models.PrimitiveModel):
    def __init__(self, manager, kind):
        super().__init__(manager, kind, VECTOR)


def address(context, builder, kind, array, index):
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [index])


@intrinsic
def get(typing_context, array, index):
    return LANES(array, types.int64), lambda c, b, _, args: b.load(address(c, b, array, *args), align=8)


@intrinsic
def put(typing_context, array, index, value):
    def emit(context, builder, signature, args):
        builder.store(args[2], address(context, builder, array, *args[:2]), align=8)

    return types.none(array, types.int64, LANES), emit


@intrinsic
def zero(typing_context):
    return LANES(), lambda *_: ir.Constant(VECTOR, None)


@intrinsic
def inverse_root(typing_context, value):
    def emit(context, builder, signature, args):
        root = builder.module.globals.get("llvm.sqrt.v4f64")
        root = root or ir.Function(builder.module, ir.FunctionType(VECTOR, [VECTOR]), "llvm.sqrt.v4f64")
        return builder.fdiv(ir.Constant(VECTOR, [1.0] * 4), builder.call(root, args))

    return LANES(LANES), emit


def define(operation, instruction):
    @intrinsic
    def apply(typing_context, a, b):
        return LANES(LANES, LANES), lambda _, builder, __, args: getattr(builder, instruction)(*args, flags=["fast"])

    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == LANES else None)


for pair in (operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"):
    define(*pair)


@njit(inline="always")
def inner(a, i, b, j, length):
    total, k = zero(), 0
    while k < length:
        total, k = total + get(a, i + k) * get(b, j + k), k + 1
    return total


@njit(error_model="numpy", _nrt=False)
def reduce_segments(nx, nu, stages, Ft, H, P, D, gramian, PF, M, factors):
    """Algorithm 4 of the parallel Riccati recursion. Matrices are flat, with four lanes to an entry.

    M holds the stage's matrix over (u, x), and below it D F. Eliminating u from it leaves P and the next D.
    """
    width = nx + nu
    for k in range(stages):
        for i in range(width):
            for j in range(nx):
                put(PF, i * nx + j, inner(P, j * nx, Ft, i * nx, nx))
                put(M, (width + j) * width + i, inner(D, j * nx, Ft, i * nx, nx))
            for j in range(i + 1):
                put(M, i * width + j, get(H, i * width + j) + inner(PF, i * nx, Ft, j * nx, nx))
        for j in range(nu):
            scale = inverse_root(get(M, j * width + j) - inner(M, j * width, M, j * width, j))
            put(factors, (k * nu + j) * (width + nx) + j, scale)
            for i in range(j + 1, width + nx):
                value = scale * (get(M, i * width + j) - inner(M, i * width, M, j * width, j))
                put(M, i * width + j, value)
                put(factors, (k * nu + j) * (width + nx) + i, value)
        for i in range(nx):
            y, w = (nu + i) * width, (width + i) * width
            for j in range(i + 1):
                value = get(M, y + nu + j) - inner(M, y, M, (nu + j) * width, nu)
                put(P, i * nx + j, value)
                put(P, j * nx + i, value)
                put(gramian, i * nx + j, get(gramian, i * nx + j) + inner(M, w, M, (width + j) * width, nu))
            for j in range(nx):
                put(D, i * nx + j, get(M, w + nu + j) - inner(M, w, M, (nu + j) * width, nu))


def measure(nx, nu):
    """Seconds per stage of the factorisation in lanes, of the serial one, and of an interior-point iteration."""
    rng, width = np.random.default_rng(0), nx + nu
    A, B = np.linalg.qr(rng.normal(size=(nx, nx)))[0], rng.normal(size=(nx, nu))
    solver = mpcsolve.solvers.InteriorPoint(polish=False)
    mpc = mpcsolve.MPCController(HORIZON, 1, 1, u_min=-1, u_max=1, solver=solver).fit(A, B)
    problem = mpc._session.qp
    system, weights = mpc.backend_.prepare(problem), (np.ones(problem.n_rows), np.zeros(problem.n_variables))
    times = []
    for _ in range(200):
        matrices = np.hstack([B, A]).T, np.eye(width), np.eye(nx), np.eye(nx), np.zeros(nx**2), np.zeros(nx * width)
        scratch = np.zeros((width + nx) * width), np.zeros(HORIZON // 4 * nu * (width + nx))
        arrays = [np.repeat(each.ravel(), 4) for each in matrices + scratch]
        solution = mpc.solve(np.full(nx, 10.0))
        reduce_segments(nx, nu, HORIZON // 4, *map(np.copy, arrays))  # both are timed with a warm cache
        system.factor(*weights)
        in_lanes = seconds_of(reduce_segments, nx, nu, HORIZON // 4, *arrays)
        times.append([in_lanes, seconds_of(system.factor, *weights), solution.solve_time / solution.iterations])
    first = mpcsolve.MPCController(HORIZON // 4, 1, 1).fit(A, B).solve(np.ones(nx))
    np.testing.assert_allclose(0.5 * (arrays[2][::4].sum() - nx), first.cost)
    return np.median(times, axis=0) / HORIZON


def main():
    print(report.environment({}))
    print("| nx, nu | in lanes, ns per stage | Riccati | interior-point iteration | share of it saved |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for nx, nu in SIZES:
        in_lanes, serial, iteration = 1e9 * measure(nx, nu)
        saved = (serial - in_lanes) / iteration
        print(f"| {nx}, {nu} | {in_lanes:.0f} | {serial:.0f} | {iteration:.0f} | {saved:.0%} |")


if __name__ == "__main__":
    main()

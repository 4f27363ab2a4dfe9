"""The Riccati factorisation as a share of the core's peak rate of multiplications and additions."""

import ctypes
from collections.abc import Callable
from functools import partial

import numpy as np
from llvmlite import binding as llvm

import mpcsolve
from benchmarks import report
from benchmarks.timing import seconds_of
from mpcsolve.backends import Riccati

SIZES, HORIZON = [(4, 2), (9, 4), (20, 9), (40, 19), (80, 40)], 30
CHAINS, LANES, ROUNDS = 12, 4, 20_000


def fused_loop() -> Callable[[], object]:
    """Independent chains of fused multiply-adds in registers, on vectors as wide as those of the kernels."""
    vector, chains = f"<{LANES} x double>", range(CHAINS)
    lines = [
        f"declare {vector} @llvm.fmuladd.v{LANES}f64({vector}, {vector}, {vector})",
        "define void @run(ptr %data) {",
    ]
    lines += ["entry:", *(f"%start{i} = load volatile {vector}, ptr %data, align 8" for i in range(CHAINS + 1))]
    lines += ["br label %loop", "loop:", "%round = phi i64 [0, %entry], [%next, %loop]"]
    lines += [f"%old{i} = phi {vector} [%start{i}, %entry], [%new{i}, %loop]" for i in chains]
    factors = f"{vector} %start{CHAINS}, {vector} %start{CHAINS}"
    lines += [f"%new{i} = call {vector} @llvm.fmuladd.v{LANES}f64({vector} %old{i}, {factors})" for i in chains]
    lines += [
        "%next = add i64 %round, 1",
        f"%more = icmp slt i64 %next, {ROUNDS}",
        "br i1 %more, label %loop, label %end",
    ]
    lines += ["end:", *(f"store volatile {vector} %new{i}, ptr %data, align 8" for i in chains), "ret void }"]
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_default_triple().create_target_machine(*processor, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("\n".join(lines)), machine)
    engine.finalize_object()
    run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("run"))
    run.engine = engine  # it owns the code
    return partial(run, (ctypes.c_double * LANES)())


def factorisation(nx: int, nu: int) -> Callable[[], object]:
    rng = np.random.default_rng(0)
    A, B = np.linalg.qr(rng.normal(size=(nx, nx)))[0], rng.normal(size=(nx, nu))
    problem = mpcsolve.MPCController(HORIZON, 1, 1, u_max=1, solver="interior_point").fit(A, B)._session.qp
    return partial(Riccati().prepare(problem).factor, rng.random(problem.n_rows), np.zeros(problem.n_variables))


def operations(nx: int, nu: int) -> float:
    """Of one stage, counting only one triangle of what is symmetric: PF, FᵀPF, Cholesky, Y and P."""
    width = nx + nu
    return 2 * nx**2 * width + nx * width**2 + nu**3 / 3 + nu**2 * nx + nx**2 * nu


def main() -> None:
    print(report.environment({}))
    print("| states, inputs | µs per stage | Gflop/s | peak | share |")
    peak = fused_loop()
    for nx, nu in SIZES:
        factor = factorisation(nx, nu)
        ours, best = np.min([(seconds_of(factor), seconds_of(peak)) for _ in range(2000)], axis=0)
        rate, most = HORIZON * operations(nx, nu) / ours / 1e9, 2 * CHAINS * LANES * ROUNDS / best / 1e9
        print(f"| {nx}, {nu} | {1e6 * ours / HORIZON:.2f} | {rate:.1f} | {most:.1f} | {rate / most:.0%} |")


if __name__ == "__main__":
    main()

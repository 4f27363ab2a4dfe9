"""The `mpcsolve` command: run one of the plants in closed loop, or compare solvers on it."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from mpcsolve import ClosedLoop, Comparison, MPCController, SolverError, Status, __version__, compare, plants
from mpcsolve._base.console import Stderr
from mpcsolve.plants.fields import HeatPlate
from mpcsolve.solvers.registry import BACKENDS, SOLVERS

_PLANTS: dict[str, Callable[..., plants.Benchmark]] = {
    "aircraft": plants.aircraft,
    "linear_quadrotor": plants.linear_quadrotor,
    "mass_chain": plants.mass_chain,
    "quadrotor": plants.quadrotor,
    "helicopter": plants.helicopter,
    "manipulator": plants.manipulator,
    "heat_plate": plants.heat_plate,
}
# Steps, unless --steps is given. The other solvers of nonlinear programs take up to a tenth of a second for each.
_MOST_COMPARED = 300
_OVERRIDES = "horizon", "solver", "backend", "tol"
_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Return the exit status: 0, or 1 if the run failed, 2 if an argument is wrong, or 130 after Ctrl-C."""
    try:
        _execute(_parser().parse_args(argv))
    except SolverError as error:
        return _report(_FAILED, str(error), *getattr(error, "__notes__", ()))
    except ValueError as error:
        return _report(_MISUSED, str(error))
    except (OSError, MemoryError, ImportError) as error:
        return _report(_FAILED, str(error) or type(error).__name__)
    except KeyboardInterrupt:
        return _report(_INTERRUPTED, "interrupted")
    return 0


def _execute(args: argparse.Namespace) -> None:
    if args.plot is not None:
        from mpcsolve.plotting import check_image_path

        check_image_path("--plot", args.plot)
    benchmark = _benchmark(args.plant, args.masses)
    overrides = {name: value for name in _OVERRIDES if (value := getattr(args, name)) is not None}
    controller = benchmark.controller(**overrides)
    steps = args.steps or benchmark.steps
    model = benchmark.model
    heading = f"{args.plant}: {model.n_states} states, {model.n_inputs} inputs, horizon {controller.horizon}"

    scenario: dict[str, Any] = {"plant": benchmark.plant, "x_ref": benchmark.x_ref, "u_ref": benchmark.u_ref}
    result: ClosedLoop | Comparison
    if args.command == "run":
        result = controller.simulate(benchmark.x0, steps, **scenario)
        print(heading, _summary(controller, result), sep="\n")
    else:
        steps = args.steps or min(steps, _MOST_COMPARED)
        result = compare(controller, benchmark.x0, steps, args.solvers, **scenario)
        print(heading, result, sep="\n")
    if args.plot is not None:
        try:
            if isinstance(benchmark, HeatPlate) and isinstance(result, ClosedLoop):
                benchmark.plot(result, args.plot)
            else:
                result.plot(args.plot)
        except RuntimeError as error:  # a format that needs another program, as PGF needs LaTeX
            raise OSError(f"could not save {args.plot}: {error}") from error
        print(f"Saved {args.plot}")


def _benchmark(plant: str, masses: int | None) -> plants.Benchmark:
    if masses is None:
        return _PLANTS[plant]()
    if plant != "mass_chain":
        raise ValueError(f"--masses applies only to mass_chain, got {plant}")
    try:
        return plants.mass_chain(masses)
    except ValueError as error:
        raise ValueError(f"argument --masses: {error}") from None


def _summary(controller: MPCController, loop: ClosedLoop) -> str:
    times = 1e6 * loop.solve_time
    outcome = "approximate" if Status.APPROXIMATE in loop.status else f"solved to tolerance {controller.tol:g}"
    return (
        f"steps       {len(loop.u)} ({loop.t[-1]:g} s), {outcome}\n"
        f"cost        {loop.cost:.6g}\n"
        f"step time   {times.mean():.1f} us mean, {np.median(times):.1f} us median, {times.max():.1f} us worst\n"
        f"iterations  {loop.iterations.mean():.1f} mean, {loop.iterations.max()} worst"
    )


def _report(status: int, *sentences: str) -> int:
    message = " ".join(" ".join(sentences).split())
    Stderr().write(f"mpcsolve: error: {message}\n")
    return status


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mpcsolve", description="Model predictive control of plants from the literature.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{run,compare}")
    run = commands.add_parser("run", help="simulate a plant in closed loop")
    comparison = commands.add_parser("compare", help="time other solvers on the same problems")
    for each in parser, run, comparison:
        each.add_argument("--version", action="version", version=f"mpcsolve {__version__}")
    for command in run, comparison:
        command.add_argument("plant", choices=_PLANTS)
        command.add_argument("--masses", type=_count, metavar="N", help="the length of mass_chain")
        command.add_argument("--steps", type=_count, metavar="N", help="samples to simulate")
        command.add_argument("--horizon", type=_count, metavar="N", help="stages in each plan")
        command.add_argument("--solver", choices=SOLVERS, help="mpcsolve's method")
        command.add_argument("--backend", choices=BACKENDS, help="how it computes Newton steps")
        command.add_argument("--tol", type=float, help="the tolerance of the optimality conditions")
        command.add_argument("--plot", metavar="FILE", help="save a figure, such as a .png, .pdf or .svg file")
    comparison.add_argument(
        "--solvers",
        nargs="+",
        metavar="NAME",
        help="installed solvers of qpsolvers (default: osqp qpoases), or for a nonlinear plant ipopt and fatrop",
    )
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text!r}")
    return int(text)

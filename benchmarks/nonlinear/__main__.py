"""Time mpcsolve, acados, fatrop and IPOPT on the closed loops of the quadrotor, the helicopter and the manipulator."""

import argparse

import casadi
import numpy as np

from benchmarks import report
from benchmarks.nonlinear.acados import AcadosRTI, AcadosSQP
from benchmarks.nonlinear.casadi_nlp import Fatrop, Ipopt
from benchmarks.nonlinear.problem import HAS_ACADOS
from benchmarks.nonlinear.scenario import FORWARD, Scenario
from mpcsolve import plants

PEERS = {"fatrop": Fatrop, "ipopt": Ipopt} | ({"acados": AcadosSQP, "acados_rti": AcadosRTI} if HAS_ACADOS else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(FORWARD))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--steps", type=int, help="stop each scenario early")
    parser.add_argument("--noise", type=float, default=0.0, help="the deviation added to each state at each step")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    print(report.environment({"casadi": casadi.__version__}))
    print("| plant | solver | mean µs | median | worst | iterations | input error | failed | ratio |")
    print("| --- " * 9 + "|")
    for name in args.plants:
        scenario = Scenario(name, getattr(plants, name)(FORWARD[name]), args.steps, args.noise)
        starts = {"mpcsolve": scenario.ours(), "mpcsolve_rti": scenario.ours(solver="rti")}
        starts |= {peer: scenario.peer(PEERS[peer]) for peer in args.peers}
        timings = scenario.race(starts, args.repeats)
        for label in sorted(timings, key=lambda label: label.endswith("rti")):
            timing, ours = timings[label], timings["mpcsolve_rti" if label.endswith("rti") else "mpcsolve"]
            times = " | ".join(f"{1e6 * each(timing.seconds):.0f}" for each in (np.mean, np.median, np.max))
            rest = f"{timing.iterations:.2f} | {timing.error:.0e} | {timing.failures}"
            print(
                f"| {name} | {label} | {times} | {rest} | {timing.seconds.mean() / ours.seconds.mean():.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""The public interface is the one in public_names.txt. Add to that file, but never take a name or a default away."""

import inspect
import re
from pathlib import Path

import mpcsolve

MODULES = mpcsolve, mpcsolve.backends, mpcsolve.solvers, mpcsolve.plants


def signature(function):
    try:
        found = inspect.signature(function)
    except (TypeError, ValueError):
        return ""
    public = [p.replace(annotation=p.empty) for name, p in found.parameters.items() if not re.match("_|self$", name)]
    return str(found.replace(parameters=public, return_annotation=found.empty))


def describe(label, thing):
    has_own_signature = callable(thing) and not getattr(thing, "_is_protocol", False) and thing is not mpcsolve.Status
    yield label + (signature(thing) if has_own_signature else "")
    if inspect.isclass(thing):
        own = [kind for kind in thing.__mro__ if kind.__module__.startswith("mpcsolve")]
        names = {name for kind in own for name in [*vars(kind), *inspect.get_annotations(kind)] if name[0] != "_"}
        for name in sorted(names):
            member = getattr(thing, name, None)
            if inspect.isroutine(member):
                yield f"{label}.{name}{signature(member)}"
            elif not re.search(rf"\b{name}\b", signature(thing)):
                yield f"{label}.{name}"


def interface():
    for module in MODULES:
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}".removeprefix("mpcsolve."), getattr(module, name))
    yield from describe("plants.heat_plate()", type(mpcsolve.plants.heat_plate(5)))
    for thing in instances():
        yield f"vars({type(thing).__name__}): {' '.join(sorted(name for name in vars(thing) if name[0] != '_'))}"


def instances():
    model, mpc = mpcsolve.LinearModel(1, 1), mpcsolve.MPCController(2, 1, 1, u_min=0, x_max=1).fit(1, 1)
    yield from (model, mpcsolve.ScenarioTree([model], [1]), mpcsolve.NetworkModel([model]), mpc)
    yield mpcsolve.NonlinearModel(lambda x, u: u, 1, 1, dt=1)
    yield mpcsolve.MovingHorizonEstimator(2, 1, 1, x0=0, P0=1).fit(model)
    yield mpcsolve.SolverError(mpc.solve(2))
    yield mpcsolve.compare(mpc, 0.5, 2, ["osqp"])


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == Path(__file__).with_name("public_names.txt").read_text(encoding="utf-8").splitlines()

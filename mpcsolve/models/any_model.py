"""A private copy of a model, from anything that `fit` takes."""

from typing import Any

from mpcsolve.models.linear import LinearModel
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.models.structured import NetworkModel, StructuredModel
from mpcsolve.models.systems import is_system

Model = LinearModel | NonlinearModel
AnyModel = Model | StructuredModel


def as_any_model(model: Any, B: Any = None) -> AnyModel:
    """A private copy of a model, from anything that a controller's `fit` takes."""
    return model._copy() if B is None and isinstance(model, AnyModel) else as_model(model, B)


def as_model(model: Any, B: Any = None) -> Model:
    """Likewise, but with a network as one model, and without scenario trees."""
    model = model.nominal if isinstance(model, NetworkModel) else model
    if B is not None and not isinstance(model, AnyModel) and not is_system(model):
        return LinearModel(model, B)
    if B is None and isinstance(model, Model):
        return model._copy()
    if B is None and is_system(model):
        return LinearModel.from_system(model)
    given = type(model).__name__ + ("" if B is None else f" and {type(B).__name__}")
    raise ValueError(
        "fit takes a LinearModel, a NonlinearModel, a python-control or scipy.signal system, or the matrices A and B "
        f"as two arguments, got {given}"
    )


def nominal_of(model: AnyModel) -> Model:
    return model.nominal if isinstance(model, StructuredModel) else model

"""scikit-learn's conventions for parameters, without depending on it."""

import copy
import functools
import inspect
import operator
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from mpcsolve._base.array_types import without_repeats
from mpcsolve._base.notices import warn
from mpcsolve._base.ownership import listen
from mpcsolve._base.parameter_edits import Parameter, fingerprint

Fit = TypeVar("Fit")
OF_MODEL = "model_."
_UNKNOWN = object()  # the fingerprint of nothing


class NotFittedError(ValueError, AttributeError):
    """`fit` has not been called."""


class Parameterised(Generic[Fit]):
    """A class whose constructor stores each argument under its own name, and does nothing else.

    A fitted object works with copies. If a parameter or an attribute of `model_` changes behind its back, the next
    use warns. To spare steps the comparison, whatever may change one takes `_unedited_fit` away.
    """

    _REMEDY: ClassVar[str]
    _fit: Fit | None = None  # all that `fit` makes
    _unedited_fit: Fit | None = None  # the same, while nothing is watched
    _watched: dict[str, Any]  # the fingerprints from before
    _ignored: set[str]  # the edits that have been warned of

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in cls._defaults() if Parameterised in cls.__bases__ else ():
            setattr(cls, name, Parameter(name))

    @property
    def model_(self) -> Any:
        raise NotImplementedError

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the constructor's arguments, as in scikit-learn.

        Parameters
        ----------
        deep : bool, default=True
            For scikit-learn, which passes it. It has no effect.

        Returns
        -------
        dict
            Each parameter's value under its name.
        """
        stored = vars(self)
        return {name: stored[name] if name in stored else getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments, as in scikit-learn.

        They take effect at the next `fit`, or at a controller's next `update`. Their values are checked then.

        Parameters
        ----------
        **params : dict
            The new values, by name.

        Returns
        -------
        self
            This object.

        Raises
        ------
        ValueError
            If a name is not a parameter.
        """
        self._check_names(params)
        vars(self).update(params)
        for name in params if self._fit else ():
            self._watched.pop(name, None)
        return self

    def __repr__(self) -> str:
        defaults = self._defaults()
        shown = {name: repr(value) for name, value in self.get_params().items()}
        changed = (f"{name}={' '.join(text.split())}" for name, text in shown.items() if text != repr(defaults[name]))
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags  # only scikit-learn calls this

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    def _fitted(self) -> Fit:
        if self._fit is None:
            raise NotFittedError(f"this {type(self).__name__} is not fitted: call fit(model) first")
        return self._fit

    def _adopt(self, fit: Fit, edits: Iterable[str] = ()) -> None:
        """Work with this from now on. It has all parameters as they stand, but for the `edits`."""
        self._watched = dict.fromkeys(edits, _UNKNOWN)
        self._ignored = set()
        self._fit = fit
        self._unedited_fit = None if self._watched else fit
        listen(self.model_, self._watch_model)

    def _fit_for_use(self) -> Fit:
        """The fit, after a warning if it lacks an edit."""
        fit = self._fitted()
        if edits := self._new_edits():
            warn(f"the change of {', '.join(edits)} since fit has no effect yet. {self._REMEDY}", UserWarning)
            self._ignored.update(edits)
        self._watched.clear()
        self._unedited_fit = fit
        return fit

    def _watch(self, name: str, value: Any) -> None:
        if self._fit is not None and name not in self._watched:
            self._watched[name] = fingerprint(value)
            self._unedited_fit = None

    def _watch_model(self, model: Any, name: str) -> None:
        if model is self.model_:
            self._watch(OF_MODEL + name, getattr(model, name))

    def _new_edits(self) -> list[str]:
        def value_of(name: str) -> Any:
            owner = self.model_ if name.startswith(OF_MODEL) else self
            return vars(owner)[name.removeprefix(OF_MODEL)]

        return [name for name, before in list(self._watched.items()) if fingerprint(value_of(name)) != before]

    def _edits(self) -> set[str]:
        return self._ignored.union(self._new_edits())

    def _pending(self, given: Mapping[str, Any], named: set[str]) -> dict[str, Any]:
        """The parameters that are `named`, or that are no longer the objects `given`."""
        if not named and all(map(operator.is_, map(vars(self).get, given), given.values())):
            return {}
        return {name: value for name, value in self.get_params().items() if name in named or value is not given[name]}

    def _attributes(self) -> dict[str, Any]:
        """Those to pickle."""
        private = "_fit", "_unedited_fit", "_watched", "_ignored"
        return {name: value for name, value in vars(self).items() if name not in private}

    def _edits_to_store(self) -> list[str]:
        """An unpickled object is fitted to its model as that stands, but to the old parameters."""
        return [name for name in self._new_edits() if not name.startswith(OF_MODEL)] if self._fit else []

    def _check_names(self, params: dict[str, Any]) -> None:
        known = self._defaults()
        for name in sorted(params.keys() - known.keys()):
            raise ValueError(f"{name!r} is not a parameter of {type(self).__name__}; it has {', '.join(known)}")

    @classmethod
    @functools.cache
    def _defaults(cls) -> dict[str, Any]:
        return {name: parameter.default for name, parameter in inspect.signature(cls).parameters.items()}


def copies_of(params: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value if name == "backend" else _copy_of(value) for name, value in params.items()}


def _copy_of(value: Any) -> Any:
    if value is None or type(value) in (float, int, str, bool):
        return value
    if type(value) is np.ndarray and value.dtype != object:
        return np.broadcast_to(without_repeats(value).copy(), value.shape) if 0 in value.strides else value.copy()
    return copy.deepcopy(value)

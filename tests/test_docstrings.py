"""Every public name has a numpydoc docstring that agrees with its signature, and whose examples run."""

import doctest
import enum
import inspect

import pytest
from numpydoc.docscrape import get_doc_object
from numpydoc.validate import Validator, validate

import mpcsolve
from mpcsolve.plants.fields import HeatPlate

# Users get these and do not build them, so their fields are documented as Attributes.
RECORDS = {"Cliques", "ClosedLoop", "Estimate", "NLPSolution", "QPSolution", "Scenarios", "Solution"}
# The checks of numpydoc that are not ours. Examples are asked for below, of top-level names only.
IGNORED = {
    *("ES01", "EX01", "SA01"),  # an extended summary, examples and See Also in every docstring
    "GL02",  # closing quotes on a line of their own, which the formatter decides
    "PR03",  # the signature's order, where related parameters may stand together
    "SS05",  # a summary that begins with a verb
    *("PR08", "RT04"),  # a capital letter, where a description may begin with a symbol or a quoted value
}


def top_level():
    for module in mpcsolve, mpcsolve.backends, mpcsolve.solvers, mpcsolve.plants:
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                yield f"{module.__name__}.{name}".removeprefix("mpcsolve."), thing


def members(label, kind):
    """The public methods and properties that a class has from this package."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("mpcsolve")]
    for name in sorted({name for base in own for name in vars(base) if not name.startswith("_")}):
        member = getattr(kind, name, None)
        if inspect.isroutine(member) or isinstance(member, property):
            yield f"{label}.{name}", getattr(member, "__func__", member)


TOP_LEVEL = dict(top_level())
CLASSES = {label: thing for label, thing in TOP_LEVEL.items() if inspect.isclass(thing)}
CLASSES["plants.heat_plate()"] = HeatPlate
PUBLIC = TOP_LEVEL | {name: member for label, kind in CLASSES.items() for name, member in members(label, kind)}


def text_of(thing):
    """What `help` shows. A method that overrides another may keep its docstring, but a class needs its own."""
    return inspect.cleandoc(thing.__doc__ or "") if inspect.isclass(thing) else inspect.getdoc(thing) or ""


class Docstring(Validator):
    def __init__(self, obj_name):
        thing = PUBLIC[obj_name]
        super().__init__(get_doc_object(thing, doc=text_of(thing), config={"show_class_members": False}))
        self.raw_doc = text_of(thing)
        self.is_record = obj_name in RECORDS or isinstance(thing, enum.EnumType)

    @property
    def signature_parameters(self):
        if isinstance(self.obj, enum.EnumType):
            return tuple(self.obj.__members__)
        if isinstance(self.obj, property) or getattr(self.obj, "_is_protocol", False):
            return ()
        return tuple(name for name in super().signature_parameters if not name.startswith("_"))

    @property
    def doc_all_parameters(self):
        if not self.is_record:
            return super().doc_all_parameters
        fields = self.signature_parameters
        default_type = self.obj.__name__ if isinstance(self.obj, enum.EnumType) else ""
        return {
            name: (entry.type or default_type, entry.desc)
            for entry in self.doc["Attributes"]
            for name in entry.name.split(", ")
            if name in fields or not hasattr(self.obj, name)  # a property may be listed too
        }

    @property
    def method_returns_something(self):
        """By its annotation, which an abstract method has too."""
        return inspect.signature(self.obj).return_annotation not in (None, "None")


@pytest.mark.parametrize("label", PUBLIC)
def test_a_docstring_has_a_summary_and_agrees_with_the_signature(label):
    errors = [f"{code}: {text}" for code, text in validate(label, Docstring)["errors"] if code not in IGNORED]
    assert not errors, "\n".join(errors)


@pytest.mark.parametrize("label", [label for label in PUBLIC if label in TOP_LEVEL or ">>>" in text_of(PUBLIC[label])])
def test_there_are_examples_and_they_run(label, tmp_path, monkeypatch):
    """Each docstring starts with no names, so that a reader can paste its examples."""
    monkeypatch.chdir(tmp_path)
    assert ">>>" in "".join(Docstring(label).examples)
    examples = doctest.DocTestParser().get_doctest(text_of(PUBLIC[label]), {"__name__": "__main__"}, label, None, None)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(examples, out=report.append).failed, "".join(report)

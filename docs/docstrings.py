"""Show the API reference what ``help`` shows: a solver gets its name and its options on import."""

import importlib
import inspect
import re
from typing import Any

import griffe

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class AsImported(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _fenced(obj.docstring.value)
        if isinstance(obj, griffe.Function) and obj.path.startswith("jqn.optimize."):
            _show_defaults(obj)

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        package = importlib.import_module(pkg.name)
        for name in package.__all__:
            if hasattr(solver := getattr(package, name), "run"):
                module = griffe.Module(
                    name, docstring=griffe.Docstring(solver.__doc__.splitlines()[0])
                )
                pkg.del_member(name)
                pkg.set_member(name, module)
                for function in ("run", "init", "update"):
                    module.set_member(function, _described(function, getattr(solver, function)))


def _show_defaults(function: griffe.Function) -> None:
    """In the source, scipy's defaults are private constants."""
    module = importlib.import_module(function.module.path)
    if "call" in function.parameters:  # The door supplies it.
        del function.parameters["call"]
    for parameter in function.parameters:
        if isinstance(parameter.default, griffe.ExprName):
            value = getattr(module, parameter.default.name, None)
            if isinstance(value, int | float | tuple):
                parameter.default = repr(value)


def _fenced(docstring: str) -> str:
    return _EXAMPLE.sub("```pycon\n\\g<0>\n```", docstring)


def _described(name: str, function: Any) -> griffe.Function:
    parameters = [
        griffe.Parameter(
            p.name,
            kind=griffe.ParameterKind[p.kind.name.lower()],
            default=None if p.default is p.empty else repr(p.default),
        )
        for p in inspect.signature(function).parameters.values()
    ]
    text, options = _fenced(inspect.getdoc(function)), {"warn_missing_types": False}
    docstring = griffe.Docstring(text, parser="google", parser_options=options)
    return griffe.Function(name, parameters=griffe.Parameters(*parameters), docstring=docstring)

"""Show the API reference what ``help`` shows: ``run`` and ``init`` get their form on import."""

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

    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        if "run" not in (mod.exports or ()):
            return
        solver = importlib.import_module(mod.path)
        for name in list(mod.members):
            mod.del_member(name)
        for name in ("run", "init", "update"):
            mod.set_member(name, _described(name, getattr(solver, name)))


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

"""Reads from a function's bytecode which globals it uses and which modules it imports."""

import dis
import importlib
import sys
from collections.abc import Iterator
from importlib.util import resolve_name
from itertools import takewhile
from types import CodeType, FunctionType, ModuleType

ABSENT = "no such name"


def references(function: FunctionType) -> Iterator[tuple[str, object]]:
    """Each name with its value. Of `module.name`, only that name is used, not all the module."""
    for code in _with_inner(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for at, step in enumerate(steps):
            if step.opname in {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"}:
                name = step.argval
                builtin = function.__builtins__.get(name, ABSENT)
                value = function.__globals__.get(name, builtin)
                for attribute in takewhile(_loads_attribute, steps[at + 1 :]):
                    if isinstance(value, ModuleType):
                        name += f".{attribute.argval}"
                        value = getattr(value, attribute.argval, ABSENT)
                yield name, value
            elif step.opname == "IMPORT_NAME":
                level, names = steps[at - 2].argval, steps[at - 1].argval
                package = function.__globals__.get("__package__")
                yield from _imported("." * level + step.argval, package, names)


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


def _loads_attribute(step: dis.Instruction) -> bool:
    return step.opname in {"LOAD_ATTR", "LOAD_METHOD"}


def _imported(
    module: str, package: str | None, names: tuple[str, ...] | None
) -> Iterator[tuple[str, object]]:
    try:
        module = resolve_name(module, package)
        found = importlib.__import__(module, fromlist=names or ())
    except ImportError:
        yield module, ABSENT
        return
    if names:
        yield from ((f"{module}.{name}", getattr(found, name, ABSENT)) for name in names)
    else:
        # `import a.b` gives `a`, through which `b` is reached.
        yield from ((found.__name__, found), (module, sys.modules[module]))

"""A hash of all that a function's results can depend on, short of the world outside Python.

It follows the objects in memory and not the source, which may have been edited since it was
loaded. The user's own functions, classes and modules are taken apart, and installed ones named.
"""

import builtins
import copyreg
import functools
import hashlib
import importlib
import os
import sys
import types
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

from .errors import Unidentifiable
from .libraries import PYTHON, library_of
from .references import references

ATOMS = {type(None), bool, int, float, complex, str, bytes, type(...), type(NotImplemented)}
# What these reach is not known until they run.
UNCOVERED: dict[str, tuple[object, ...]] = {
    "finds code as it runs; call that code directly": (
        *(eval, exec, globals, builtins, __import__, sys.modules),
        *(importlib, importlib.import_module, importlib.__import__),
    ),
    "reads from outside the job; pass what it reads as a parameter": (
        *(open, input, os.open, os.environ, os.environb, os.getenv),
    ),
}
# What Python keeps for itself in modules and classes, and differs between copies of them.
BOOKKEEPING = {
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__"),
    *("__warningregistry__", "__dict__", "__weakref__", "__slots__", "__slotnames__"),
    *("__firstlineno__", "__static_attributes__", "_abc_impl"),
}
CODE_FIELDS = (
    *("co_code", "co_consts", "co_names", "co_varnames", "co_freevars", "co_cellvars", "co_name"),
    *("co_argcount", "co_posonlyargcount", "co_kwonlyargcount", "co_flags", "co_exceptiontable"),
)
# Py_TPFLAGS_IMMUTABLETYPE, which only classes written in C have.
IMMUTABLE_TYPE = 1 << 8
CACHED_FUNCTION = type(functools.cache(len))


def identify(value: object) -> str:
    walk = _Walk(ChainMap(), (), 0)
    try:
        walk.add(PYTHON)
        walk.add(value)
    except RecursionError:
        raise Unidentifiable("the function uses data that is nested too deep; flatten it") from None
    return walk.hash.hexdigest()


class _Walk:
    def __init__(
        self, seen: ChainMap[int, tuple[str, object]], trail: tuple[str, ...], depth: int
    ) -> None:
        self.hash = hashlib.sha256()
        # By address: what stands for an object, and the object, so that no other gets its address.
        self.seen = seen
        # The names that led here, for messages.
        self.trail = trail
        self.depth = depth

    def add(self, value: Any) -> None:
        kind = type(value)
        if kind in ATOMS:
            self._token(kind.__name__, hex(value) if kind is int else repr(value))
        elif kind is tuple:
            self._all("tuple", value)
        elif kind is frozenset:
            self._unordered("frozenset", value)
        elif kind is types.CodeType:
            self._all("code", [getattr(value, field) for field in CODE_FIELDS])
        else:
            # Two uses of one object count like two equal ones, which is what an executor may get.
            if id(value) not in self.seen:
                self.seen[id(value)] = (f"cycle to {self.depth} {self.trail}", value)
                inner = _Walk(self.seen, self.trail, self.depth + 1)
                inner._object(value)
                self.seen[id(value)] = (inner.hash.hexdigest(), value)
            self._token("object", self.seen[id(value)][0])

    def _object(self, value: Any) -> None:
        for why, things in UNCOVERED.items():
            if any(value is thing for thing in things):
                raise self._refusal(why)
        kind = type(value)
        if kind is list:
            self._all("list", value)
        elif kind is set:
            self._unordered("set", value)
        elif kind in (dict, types.MappingProxyType):
            self._all(kind.__name__, value.items())
        elif isinstance(value, types.ModuleType):
            self._module(value)
        elif isinstance(value, type):
            self._class(value)
        elif kind is types.FunctionType:
            self._function(value)
        elif kind is types.MethodType:
            self._all("method", (value.__func__, value.__self__))
        elif kind in (staticmethod, classmethod, CACHED_FUNCTION):
            self._all(kind.__name__, [value.__wrapped__])
        elif kind is property:
            self._all("property", (value.fget, value.fset, value.fdel))
        elif kind is functools.cached_property:
            self._all("cached property", (value.func, value.attrname))
        elif kind in (TypeVar, ParamSpec):
            self._token("type variable", value.__name__)
        else:
            self._instance(value)

    def _module(self, module: types.ModuleType) -> None:
        if library := self._library(module.__name__):
            self._all("library module", (library, module.__name__))
        else:
            self._namespace("module", vars(module))

    def _class(self, cls: type) -> None:
        library, is_in_c = self._library(cls.__module__), cls.__flags__ & IMMUTABLE_TYPE
        if library and (is_in_c or _is_known_as(cls.__module__, cls.__qualname__, cls)):
            self._all("library class", (library, cls.__module__, cls.__qualname__))
        elif is_in_c:
            raise self._refusal("is compiled code outside any package; install it with pip")
        else:
            self._all("class", (cls.__module__, cls.__name__, type(cls), cls.__bases__))
            slot = types.MemberDescriptorType
            members = {name: it for name, it in vars(cls).items() if not isinstance(it, slot)}
            self._namespace("members", members)

    def _function(self, function: types.FunctionType) -> None:
        # Not `__module__`, which a decorator copies from the function that it wraps.
        module = function.__globals__.get("__name__")
        library = self._library(module)
        if library and _is_known_as(module, function.__code__.co_qualname, function):
            self._all("library function", (library, module, function.__code__.co_qualname))
            return
        self._all("function", (library, function.__name__, function.__doc__, function.__code__))
        self._all("defaults", (function.__defaults__, function.__kwdefaults__))
        self._namespace("attributes", vars(function))
        self._named("closure", _closure(function))
        self._named("globals", [] if library else references(function))

    def _instance(self, value: Any) -> None:
        """By what pickle would save of it."""
        kind = type(value)
        # A decorator's object takes on the module of the function that it wraps.
        module = getattr(value, "__module__", None) or kind.__module__
        library = self._library(module)
        try:
            reducer = copyreg.dispatch_table.get(kind)
            parts: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            why = f"is a {kind.__name__} with no value to compare; make it inside the function"
            raise self._refusal(why) from None
        if isinstance(parts, str):
            # It is saved by its name alone, as a built-in function is.
            if not library and kind.__flags__ & IMMUTABLE_TYPE:
                raise self._refusal("is compiled code outside any package; install it with pip")
            self._all("named", (kind, library, module, parts))
        else:
            parts = [list(it) if isinstance(it, Iterator) else it for it in parts]
            if not library and len(parts) > 2:
                parts[2] = _without_slots(parts[2])
            self._all("instance", parts)
        if not library:
            # A class can keep some of its state from pickle.
            self._all("state", (kind, _without_slots(object.__getstate__(value))))

    def _library(self, module: str | None) -> str | None:
        if str(module).partition(".")[0] == "pyspark":
            raise self._refusal("is part of Spark and hides its value; pass that as a parameter")
        return library_of(module)

    def _token(self, kind: str, text: str) -> None:
        self.hash.update(f"{kind} {len(text)} {text}".encode(errors="surrogatepass"))

    def _all(self, kind: str, values: Iterable[object]) -> None:
        self._token("start", kind)
        for value in values:
            self.add(value)
        self._token("end", kind)

    def _unordered(self, kind: str, values: Iterable[object]) -> None:
        def alone(value: object) -> bytes:
            walk = _Walk(self.seen.new_child(), self.trail, self.depth)
            walk.add(value)
            return walk.hash.digest()

        self._all(kind, sorted(map(alone, values)))

    def _namespace(self, kind: str, values: Mapping[str, object]) -> None:
        self._named(kind, [(name, values[name]) for name in sorted(values.keys() - BOOKKEEPING)])

    def _named(self, kind: str, values: Iterable[tuple[str, object]]) -> None:
        self._token("start", kind)
        for name, value in values:
            self.trail += (name,)
            self._all(name, [value])
            self.trail = self.trail[:-1]
        self._token("end", kind)

    def _refusal(self, why: str) -> Unidentifiable:
        what = " -> ".join(self.trail) or "a parameter"
        return Unidentifiable(f"the function uses {what}, which {why}")


def _is_known_as(module: str | None, name: str, value: object) -> bool:
    """False for what a library has made for the user, such as a decorator's wrapper."""
    found: object = sys.modules.get(module or "")
    for part in name.split("."):
        found = getattr(found, part, None)
    return getattr(found, "__func__", found) is value


def _without_slots(state: object) -> object:
    """An object's state as an executor has it, whose copy of the class may have no slots."""
    match state:
        case tuple([None | dict() as attributes, dict() as slots]):
            return _without_slots((attributes or {}) | slots)
        case dict() if all(type(name) is str for name in state):
            return sorted(state.items())
    return state


def _closure(function: types.FunctionType) -> Iterator[tuple[str, object]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:
            continue  # It has no value yet.

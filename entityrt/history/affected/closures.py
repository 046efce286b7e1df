"""Decides whether the body of a step could have read any row.

A replay does not run a body that is not pure, so it cannot see what the body read. But a body can read only through
`ctx` or a handle, and most bodies, such as `send_mail(text)`, have neither. This module follows everything that the
function and its arguments refer to: closures, attributes, the globals that their code names, and context variables.
"""

import gc
import sys
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from functools import lru_cache
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType

from entityrt.entities.wake.scope import CallScope

_MOST_OBJECTS = 3000
_NEVER_READ = sys.stdlib_module_names | {"anyio", "msgspec", "pydantic", "pydantic_core", "structlog"}
"""The packages whose own code uses no `ctx`. What their objects hold is still followed."""


def may_read_rows(roots: Iterable[object]) -> bool:
    """Whether a running scope can be reached from these objects, as it can from `ctx` and from every handle.

    If there are too many objects to tell, the answer is True.
    """
    seen: dict[int, object] = {}
    waiting = list(roots)
    while waiting:
        if id(each := waiting.pop()) in seen:
            continue
        if type(each) is CallScope or len(seen) == _MOST_OBJECTS:
            return True
        seen[id(each)] = each
        # What the collector does not track, such as text and numbers, refers to nothing that matters.
        waiting += (other for other in _referents(each) if gc.is_tracked(other) or type(other) is ContextVar)
    return False


def _referents(value: object) -> Iterable[object]:
    kind = type(value)  # `isinstance` would ask a proxy or a mock for its class, which runs its code.
    if kind is FunctionType:
        assert isinstance(value, FunctionType)
        return [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value), *_globals_of(value)]
    if kind is ContextVar:
        assert isinstance(value, ContextVar)
        return [value.get(None)]
    if issubclass(kind, type):
        assert isinstance(value, type)
        return [] if _never_reads(value.__module__) else [*vars(value).values(), *value.__bases__]
    if issubclass(kind, ModuleType):
        return []  # The function that names a module has followed the attributes that it uses.
    if kind is BuiltinFunctionType:
        return [getattr(value, "__self__", None)]
    return [kind, *gc.get_referents(value)]


def _globals_of(function: FunctionType) -> Iterator[object]:
    """The globals that a function's code names, and the attributes that it names of any module that it uses."""
    if _never_reads(function.__globals__.get("__name__")):
        return
    names = _names_in(function.__code__)
    package = function.__globals__.get("__package__")
    imported = (sys.modules.get(module) for name in names for module in (name, f"{package}.{name}"))
    modules = {module for module in imported if module}
    spaces = [function.__globals__, *(vars(each) for each in modules if not _never_reads(each.__name__))]
    while spaces:
        space = spaces.pop()
        for value in (space[name] for name in names if name in space):
            if type(value) is not ModuleType:
                yield value
            elif value not in modules and not _never_reads(value.__name__):
                modules.add(value)
                spaces.append(vars(value))


@lru_cache(maxsize=4096)
def _names_in(code: CodeType) -> frozenset[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(code.co_names).union(*inner)


def _never_reads(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _NEVER_READ

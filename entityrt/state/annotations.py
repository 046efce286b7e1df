"""Reads the signatures and annotations of users' functions and classes.

An annotation may name a type that is imported only for type checkers. It is then either a string or, from Python 3.14,
an expression that raises `NameError` when it is evaluated. So `signature` and `class_annotations` never fail on a
name, and `resolve` turns one annotation at a time into a type, for the few whose types are needed.
"""

import inspect
import sys
import typing
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

if sys.version_info >= (3, 14):
    from annotationlib import Format

    # In this format, an undefined name becomes a `ForwardRef` and does not raise.
    _SIGNATURE_OPTIONS: dict[str, Any] = {"annotation_format": Format.FORWARDREF}
    _CLASS_OPTIONS: dict[str, Any] = {"format": Format.FORWARDREF}
else:
    _SIGNATURE_OPTIONS: dict[str, Any] = {}
    _CLASS_OPTIONS: dict[str, Any] = {}


def signature(fn: Callable[..., Any]) -> inspect.Signature:
    """Return `inspect.signature(fn)`, with annotations that need not be defined. Pass each to `resolve` to use it."""
    return inspect.signature(fn, **_SIGNATURE_OPTIONS)


def class_annotations(cls: type) -> dict[str, Any]:
    """Return the annotations in the body of `cls`, which need not be defined. Pass each to `resolve` to use it."""
    return dict(inspect.get_annotations(cls, **_CLASS_OPTIONS))


def resolve(owner: Any, annotation: Any, *, callers: bool = False) -> Any:
    """Return the type that an annotation of `owner`, a function or a class, stands for. No annotation means `Any`.

    Names are looked up in the owner's closure or class body, and in its module. With `callers`, they are also looked
    up in that module's running functions, which finds a local class while the function that defines it still runs.

    Raises `NameError` if the annotation names something that is not defined.
    """
    if annotation is inspect.Signature.empty:
        return Any
    if type(annotation) is type:
        return annotation
    target = inspect.unwrap(_function_of(owner))
    module = getattr(sys.modules.get(getattr(target, "__module__", "")), "__dict__", {})
    global_names = getattr(target, "__globals__", module)
    holder = type("Holder", (), {"__annotations__": {"value": annotation}})
    missing = NameError()
    for local_names in _local_namespaces(target, global_names, callers):
        try:
            return typing.get_type_hints(holder, global_names, local_names, include_extras=True)["value"]
        except NameError as error:
            missing = error
    raise missing


def return_type(fn: Callable[..., Any]) -> Any:
    """Return the type that `fn` declares for its result, or `Any` if it declares none that is defined."""
    fn = _function_of(fn)
    if isinstance(fn, type):
        return Any
    try:
        try:
            declared = getattr(fn, "__annotations__", {}).get("return", Any)  # Much faster than a signature.
        except (NameError, AttributeError, TypeError):
            declared = signature(fn).return_annotation
        return declared if declared is Any or isinstance(declared, type) else resolve(fn, declared)
    except (NameError, AttributeError, TypeError, ValueError, SyntaxError):
        return Any


def _function_of(fn: Any) -> Any:
    """The function or class that carries the annotations of a partial or of a callable object."""
    while isinstance(fn, partial):
        fn = fn.func
    return fn if hasattr(fn, "__name__") else type(fn).__call__


def _local_namespaces(target: Any, global_names: dict[str, Any], callers: bool) -> Iterator[dict[str, Any]]:
    names = dict(vars(target)) if isinstance(target, type) else {}
    names.update((parameter.__name__, parameter) for parameter in getattr(target, "__type_params__", ()))
    if closure := getattr(target, "__closure__", None):
        for name, cell in zip(target.__code__.co_freevars, closure, strict=True):
            with suppress(ValueError):  # The variable has no value yet.
                names[name] = cell.cell_contents
    yield names
    frame = inspect.currentframe() if callers else None
    while frame:
        if frame.f_globals is global_names:
            yield {**frame.f_locals, **names}
        frame = frame.f_back

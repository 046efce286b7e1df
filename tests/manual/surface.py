"""Prints the public surface, one line for each name, command and route: `python -m tests.manual.surface`."""

import dataclasses
import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

import click
from msgspec import Struct
from pydantic import BaseModel

from entityrt.cli import main
from entityrt.server.app import ROUTES

PACKAGES = ["entityrt", "entityrt.agents", "entityrt.flows", "entityrt.server", "entityrt.testing"]
PAGES = [page for page in Path(__file__).parents[2].glob("docs/**/*.md") if page.name != "ARCHITECTURE.md"]
MANUAL = "\n".join(page.read_text("utf-8") for page in PAGES)


class Default:
    def __init__(self, value):
        self._text = repr(value) if isinstance(value, str | int | float | tuple | None) else "..."

    def __repr__(self):
        return self._text


def signature(function):
    parameters = [
        each.replace(annotation=each.empty, default=each.empty if each.default is each.empty else Default(each.default))
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls")
    ]
    return f"{inspect.Signature(parameters)}{' async' * inspect.iscoroutinefunction(function)}"


def is_ours(thing):
    return thing.__module__.startswith("entityrt")


def members(name, cls):
    """A method, property or constructor is public if the manual names it."""
    own = {key: value for base in reversed(cls.__mro__) if is_ours(base) for key, value in vars(base).items()}
    if issubclass(cls, BaseModel):
        yield f"{name} has {', '.join(cls.model_fields)}"
    elif dataclasses.is_dataclass(cls) or issubclass(cls, tuple | Struct):
        yield f"{name}{signature(cls)}"
    else:
        bases = [base.__name__ for base in cls.__bases__ if issubclass(base, BaseException)]
        is_built = "__init__" in own and not bases and f"{cls.__name__}(" in MANUAL
        yield f"{name}{signature(own['__init__']) if is_built else ''}{f' is {bases}' * bool(bases)}"
    for key, value in sorted(own.items()):
        if key.startswith("_") or not re.search(rf"(\.|`|await ){key}[`(.]", MANUAL):
            continue
        if isinstance(value, property | cached_property):
            yield f"{name}.{key}"
        elif inspect.isfunction(function := getattr(value, "__func__", value)):
            yield f"{name}.{key}{signature(function)}"


def surface():
    for package in map(import_module, PACKAGES):
        for key in sorted(package.__all__):
            name, value = f"{package.__name__}.{key}", getattr(package, key)
            if inspect.isclass(value):
                yield from members(name, value)
            else:
                yield name + (signature(value) if inspect.isfunction(value) else "")
    context = click.Context(main)
    for name in main.list_commands(context):
        words = ["/".join(each.opts + each.secondary_opts) for each in main.get_command(context, name).params]
        yield " ".join(["entityrt", name, *words])
    yield from sorted(f"{route.method} {route.path}" for route in ROUTES)


if __name__ == "__main__":
    print(*surface(), sep="\n")

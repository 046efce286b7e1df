"""Imports the code that `--app` and `--auth` name."""

import importlib
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

import entityrt
from entityrt.agents import WORKER
from entityrt.cli.options import DEFAULT_APP
from entityrt.entities.model.catalog import Catalog
from entityrt.entities.model.registry import Registry
from entityrt.errors import EntityRTError
from entityrt.state.views import View


class AppError(EntityRTError):
    """The application or the auth hook cannot be imported, or is not the right kind of object."""


def load_app(app: str) -> Registry:
    """Import a registry given as `module:name`. The module may be a file's path. The name defaults to `registry`."""
    where, name = _split(app)
    what = f"the app {app!r}"
    module = _import(what, where, "Run `entityrt init` for a starter, or name yours with --app module:name.")
    try:
        found = attrgetter(name)(module)
    except AttributeError:
        raise AppError(f"The app {app!r} has no {name!r}. {_suggestion(module, where)}") from None
    if not isinstance(found, Registry):
        raise AppError(f"The app {app!r} is a {type(found).__name__}, not a Registry. {_suggestion(module, where)}")
    return found


def load_auth_hook(hook: str) -> Callable[..., Any]:
    """Import a function given as `module:name`. The module is found in the same way as an application's."""
    where, _, name = hook.rpartition(":")
    if not where or not name:
        raise AppError(f"--auth takes module:name, such as auth:identify, not {hook!r}.")
    module = _import(f"the auth hook {hook!r}", where, "Name it as module:function.")
    try:
        found: object = attrgetter(name)(module)
    except AttributeError:
        raise AppError(f"Cannot import the auth hook {hook!r}: {where} has no {name!r}.") from None
    if not callable(found):
        raise AppError(f"The auth hook {hook!r} is a {type(found).__name__}, not a function.")
    return found


def require_type(registry: Registry, name: str) -> None:
    """Raise `UnknownType` unless the type is in the registry or is built in."""
    Catalog(registry.with_defaults(WORKER), View).require(name)


def has_default_app() -> bool:
    """Whether the current folder has the module that `--app` defaults to."""
    module = _split(DEFAULT_APP)[0]
    return Path(module, "__init__.py").is_file() or Path(f"{module}.py").is_file()


def _split(app: str) -> tuple[str, str]:
    where, colon, name = app.rpartition(":")
    if not colon or _is_path(name):  # The colon may be a drive's, as in C:\app.py.
        where, name = app, "registry"
    if not where or not name:
        raise AppError(f"--app takes module:name, such as {DEFAULT_APP}, not {app!r}.")
    return where, name


def _is_path(text: str) -> bool:
    return text.endswith(".py") or "/" in text or os.sep in text


def _import(what: str, where: str, advice: str) -> ModuleType:
    folder, module = Path.cwd(), where
    if _is_path(where):
        path = Path(where).absolute()
        folder, module = path.parent, path.stem
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        return importlib.import_module(module)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise AppError(f"Cannot import {what}: there is no module {error.name!r} in {folder}. {advice}") from error
        raise AppError(f"Cannot import {what}: {type(error).__name__}: {error}{_error_location(error)}") from error


def _error_location(error: BaseException) -> str:
    """The last line of the application's own code that the error passed through."""
    foreign = ("<", *entityrt.__path__, *map(sysconfig.get_path, ("stdlib", "purelib")))
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(foreign)]
    return f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""


def _suggestion(module: ModuleType, where: str) -> str:
    names = [name for name, value in vars(module).items() if isinstance(value, Registry)]
    return f"Did you mean {where}:{names[0]}?" if names else f"Add `registry = Registry()` to {where}."

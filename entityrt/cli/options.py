"""The options that every command takes, and the option type for durations."""

import re
from typing import Any

import click
from click.core import ParameterSource

DEFAULT_APP = "registry:registry"
DEFAULT_STORE = "entityrt.db"
_LEVELS = click.Choice(["debug", "info", "warning", "error"], case_sensitive=False)
_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_AMOUNT = r"(\d+(?:\.\d*)?|\.\d+)\s*(ms|[smhdw]?)"


def shared_options() -> list[click.Parameter]:
    """The options that may come before or after any command."""

    def option(name: str, help: str, **details: Any) -> click.Option:
        envvar = f"ENTITYRT_{name.upper().replace('-', '_')}"
        return click.Option([f"--{name}"], help=help, envvar=envvar, show_envvar=True, **details)

    return [
        option("app", f"The application's registry, by default {DEFAULT_APP}.", metavar="MODULE:NAME"),
        option("store", f"A SQLite file or a postgresql:// URL, by default {DEFAULT_STORE}.", metavar="STORE"),
        option("model", "Any pydantic-ai model name.", metavar="MODEL"),
        option("log-level", "What is logged on stderr: debug, info, warning or error.", type=_LEVELS, metavar="LEVEL"),
        click.Option(["--json"], is_flag=True, help="Print JSON."),
    ]


on_failure_option = click.option(
    "--on-failure",
    type=click.Choice(["fail", "hold"]),
    default="fail",
    show_default=True,
    help="With hold, keep a wake that diverges or uses up its attempts until `entityrt resume`.",
)


def take_shared(ctx: click.Context, params: dict[str, Any]) -> dict[str, Any]:
    """Remove the shared options from `params`, and return those that were given.

    An option after the command overrides one before the command, and both override the environment.
    """
    before = ctx.find_root().params
    given = {}
    for name in (str(option.name) for option in shared_options()):
        after = params.pop(name)
        is_typed_after = ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE
        if (value := after if is_typed_after else before.get(name, after)) is not None:
            given[name] = value
    return given


class DurationType(click.ParamType):  # type: ignore[type-arg]  # Older releases of click take no type argument.
    """A duration such as 90s or 30d, converted to seconds."""

    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if not (found := re.fullmatch(_AMOUNT, str(value).strip())):
            self.fail(f"{value!r} is not a duration. Write seconds, or 90s, 15m, 12h, 30d or 2w.", param, ctx)
        return float(found[1]) * _UNITS.get(found[2], 1)

"""How a run ended, for the commands that wait for one."""

import shutil
import sys
import textwrap
from dataclasses import dataclass
from typing import Any

from entityrt.cli import printing
from entityrt.cli.invocation import Invocation
from entityrt.errors import RunFailed
from entityrt.runtime import Runtime


@dataclass(frozen=True, slots=True)
class Ended:
    url: str
    run: str
    status: str = "completed"
    response: Any = None
    error: str | None = None
    traceback: str | None = None


async def outcome_of(runtime: Runtime, url: str, run: str, timeout: float | None) -> Ended:
    try:
        return Ended(url, run, response=await runtime.response(url, run, timeout=timeout))
    except RunFailed as failed:
        return Ended(url, run, failed.status, error=failed.error, traceback=failed.traceback)


def print_outcome(cli: Invocation, ended: Ended) -> None:
    if cli.json:
        printing.json_line(ended)
    elif ended.status != "completed":
        how = "was cancelled" if ended.status == "cancelled" else ended.status
        printing.lines(f"The run of {ended.url} {how}: {ended.error}", style="red", err=True)
        if ended.traceback:
            printing.note("`entityrt failures` has the traceback, and `entityrt retry` sends the message again.")
    elif isinstance(ended.response, str):
        printing.lines(_wrapped(ended.response) if sys.stdout.isatty() else ended.response)
    elif ended.response is not None:
        printing.json_line(ended.response, indent=2 if sys.stdout.isatty() else None)


def _wrapped(text: str) -> str:
    """Broken between words, where the terminal would break inside them."""
    wrapper = textwrap.TextWrapper(shutil.get_terminal_size().columns, break_long_words=False, break_on_hyphens=False)
    return "\n".join(line if len(line) <= wrapper.width else wrapper.fill(line) for line in text.split("\n"))

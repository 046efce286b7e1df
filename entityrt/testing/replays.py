"""Checks that the current code still does what an exported history recorded."""

import asyncio
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from entityrt.entities.model.registry import Registry
from entityrt.errors import InvalidDefinition
from entityrt.history import ReplayReport
from entityrt.history.archive import open_export
from entityrt.runtime import open_history


def assert_replays(
    export: str | os.PathLike[str],
    registry: Registry,
    *,
    settings: Mapping[str, Any] | None = None,
    inputs: bool = True,
) -> ReplayReport:
    """Raise `AssertionError`, with the diff, unless every wake in a file from `entityrt export` replays as a match.

    A wake that cannot be replayed also raises, because it proves nothing. This is a plain function that works in
    async tests too. If it were async, a test that forgot to await it would always pass. With `inputs=False`,
    a changed prompt, tool or argument is no difference.
    """
    __tracebackhide__ = True
    if not isinstance(registry, Registry):
        raise InvalidDefinition(
            f"`assert_replays` takes an export's path first and a Registry second, not {registry!r}."
        )

    async def replay() -> ReplayReport:
        async with open_export(export) as store, open_history(store, registry, settings) as history:
            return await history.replay_all(inputs=inputs)

    with ThreadPoolExecutor(1) as thread:  # The caller's thread may be running an event loop already.
        report = thread.submit(asyncio.run, replay()).result()
    if not report.matches or report.not_replayable or not report.replayed:
        raise AssertionError(f"{os.fspath(export)} does not replay as it was recorded.\n{report}")
    return report

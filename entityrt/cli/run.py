"""`entityrt run`, which runs the application, sends one message or flow action, and shows the work as it happens."""

import asyncio
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, asynccontextmanager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import anyio
import anyio.lowlevel
import click
from pydantic_core import from_json

from entityrt.cli import printing
from entityrt.cli.activity import Display, Notice, TreeActivity, Update
from entityrt.cli.apps import require_type
from entityrt.cli.inputs import InputError, ValueArgument, value_argument
from entityrt.cli.invocation import FAILED, Invocation, command
from entityrt.cli.messages import RunResult, print_result, wait_for_result
from entityrt.cli.options import DurationType, on_failure_option
from entityrt.cli.prompts import Prompt, QuestionAsker, can_ask
from entityrt.entities.model.catalog import Catalog
from entityrt.entities.model.options import OnFailure
from entityrt.entities.model.records import InboxItem
from entityrt.entities.model.registry import Registry
from entityrt.entities.model.urls import canonical, type_of
from entityrt.errors import InvalidValue
from entityrt.history.events import MergedEvents
from entityrt.history.lookup import is_in_tree
from entityrt.history.runs import held_wake_of, last_run, unfinished_runs
from entityrt.history.schemas import Schemas
from entityrt.runtime import Runtime
from entityrt.state.values import plain
from entityrt.state.views import View

if TYPE_CHECKING:
    from entityrt.flows import Flow
    from entityrt.flows.blocks import Action

F = TypeVar("F", bound=Callable[..., Any])
_STAND_IN_PACE = 0.02
"""Seconds between the stand-in model's words on a terminal, so that a person can follow the run."""
_HOLD_POLL = 0.2
_FRAME_SECONDS = 0.04
_LONGEST_ROW = 2000


def _action_options(function: F) -> F:
    for name, help in (
        ("tenant", "For a flow: the session's tenant."),
        ("org", "For a flow: the session's org."),
        ("user", "For a flow: the session's user."),
    ):
        function = click.option(f"--{name}", f"{name}_id", metavar="ID", help=help)(function)
    return click.option("--action", metavar="NAME", help="For a flow: the action, by default its first.")(function)


@dataclass(frozen=True, slots=True)
class SessionAddress:
    """A flow's session, as the URL and the options name it."""

    flow: "Flow"
    id: str
    user_id: str | None
    org_id: str | None
    tenant_id: str | None

    @property
    def url(self) -> str:
        from entityrt.flows.addresses import session_url

        return session_url(self.flow.kind, self.id, self.tenant_id)

    def inbox_item(self, action: str | None, value: object) -> InboxItem:
        """The request's message. Raises if the action is unknown or the input does not fit it."""
        from entityrt.flows.records import Envelope

        chosen = self.flow.action(next(iter(self.flow.actions)) if action is None else action)
        envelope = Envelope(input=_action_input(chosen, value), user_id=self.user_id, org_id=self.org_id)
        return InboxItem(payload=plain(envelope.model_dump(), f"The message to {self.url}"), type=chosen.name)

    async def start(self, runtime: Runtime, item: InboxItem) -> str:
        session = self.flow.session(
            runtime, self.id, user_id=self.user_id, org_id=self.org_id, tenant_id=self.tenant_id
        )
        action = self.flow.action(item.type)
        return (await session.start(action.name, action.load_input(item.payload["input"]))).id


def _session_address(registry: Registry, url: str, action: str | None, **ids: str | None) -> SessionAddress | None:
    """The session that the URL names, or None if the URL's type is not a flow."""
    flow = registry.extensions.get("flows", {}).get(type_of(url))
    if flow is None:
        if action is not None or any(id is not None for id in ids.values()):
            raise InputError(f"--action, --user, --org and --tenant are for flows, and {type_of(url)!r} is not one.")
        return None
    from entityrt.flows.addresses import check_id, session_at

    id, tenant = session_at(url)
    for name, given in {"session_id": id, **ids}.items():
        check_id(given, name)
    return SessionAddress(flow, id, ids["user_id"], ids["org_id"], ids["tenant_id"] or tenant)


def _action_input(action: "Action", value: object) -> Any:
    """Validate an action's input. If the action refuses the input as text, try that text as JSON."""
    try:
        return action.dump_input(value)
    except InvalidValue:
        with suppress(ValueError):
            value = from_json(value, allow_inf_nan=False) if isinstance(value, str) else value
    return action.dump_input(value)


@command()
@click.argument("url")
@value_argument("message")
@click.option("--type", metavar="TYPE", help="The message's type.")
@_action_options
@click.option("--timeout", type=DurationType(), help="Stop waiting after this long. The run stays unfinished.")
@click.option("--quiet", "-q", is_flag=True, help="Print only the response.")
@on_failure_option
async def run(
    cli: Invocation,
    url: str,
    message: ValueArgument,
    type: str | None,
    action: str | None,
    timeout: float | None,
    quiet: bool,
    on_failure: OnFailure,
    **ids: str | None,
) -> int:
    """Send MESSAGE to the entity at URL, show the work as it happens, and print the response.

    With no MESSAGE, or with the message of a run that is still unfinished, resume that run. Exits non-zero if it fails
    or is held.
    For a flow, URL is /flow/session and MESSAGE is an action's input. At a terminal, it asks you the run's questions.
    """
    url, registry = canonical(url), cli.registry()
    require_type(registry, type_of(url))
    session = _session_address(registry, url, action, **ids)
    url = session.url if session else url
    item = None
    if message or action:
        value = message.read("The message")
        catalog = Catalog(registry, View)
        item = session.inbox_item(action or type, value) if session else catalog.message(url, value, type)
    else:
        cli.require_store()
    cli.check_model()
    is_shown = not (quiet or cli.json)
    settings = cli.settings
    if is_shown and _is_interactive():
        settings["stand_in_pace"] = _STAND_IN_PACE

    async with cli.open_for_writing() as store:
        # Look before the runtime starts, because it might finish the run that this command should resume.
        runs = await unfinished_runs(store, url, item)
        since = await store.archive.last_txid()
        if runs:
            printing.note(f"Resuming {printing.count(len(runs), 'unfinished run')} of {url}.")
        elif item is None:
            runs, is_shown = [await last_run(store, url)], False
            printing.note(f"{url} has no unfinished run. This is how its last one ended.")
        async with Runtime(registry, store, settings=settings, on_failure=on_failure) as runtime:
            if item and not runs:
                starting = session.start(runtime, item) if session else runtime.send(url, item.payload, type=type)
                runs = [await starting]
            with _note_if_interrupted():
                async with _following(runtime, url, since, is_shown=is_shown, asks=can_ask() and not cli.json):
                    results = [await _result_or_hold(runtime, url, run, timeout) for run in runs]
            for result in results:
                print_result(cli, result)
    return 0 if all(result.status == "completed" for result in results) else FAILED


async def _result_or_hold(runtime: Runtime, url: str, run: str, timeout: float | None) -> RunResult:
    """Wait until the run ends, or until it cannot go on because a wake is held."""
    waiting = asyncio.ensure_future(wait_for_result(runtime, url, run, timeout))
    try:
        while not (await asyncio.wait([waiting], timeout=_HOLD_POLL))[0]:
            if held := await held_wake_of(runtime.node.views, url, run):
                entity, error = held
                reason = str(error) if entity == url else f"{entity}, which it waits for, is held with {error}"
                return RunResult(url, run, "held", error=reason, traceback=error.traceback)
        return waiting.result()
    finally:
        waiting.cancel()


@contextmanager
def _note_if_interrupted() -> Iterator[None]:
    try:
        yield
    except asyncio.CancelledError:
        printing.note("Interrupted. Nothing is lost: the same command carries on from here.")
        raise


def _is_interactive() -> bool:
    if not sys.stdout.isatty():
        return False
    from rich.console import Console

    return Console().is_interactive


@asynccontextmanager
async def _following(runtime: Runtime, url: str, since: int, *, is_shown: bool, asks: bool) -> AsyncIterator[None]:
    """While the block runs, show the work and attend to its questions."""
    prompt = Prompt() if asks else None

    def is_named_by_display(entity: str) -> bool:
        return is_shown and not asks and is_in_tree(entity, url)

    async with (
        _showing(runtime, url, since, prompt) if is_shown else nullcontext(anyio.lowlevel.checkpoint) as draw,
        QuestionAsker(runtime, url, prompt, draw, is_named_by_display).attending(),
    ):
        yield


@asynccontextmanager
async def _showing(
    runtime: Runtime, url: str, since: int, prompt: Prompt | None
) -> AsyncIterator[Callable[[], Awaitable[None]]]:
    """Show the tree's activity while the block runs, and give a function that shows the latest at once.

    If the block does not raise, its last events are shown too.
    """
    store = runtime.node.store
    activity = await TreeActivity(store, await Schemas(store, runtime.registry).load(), url, since).load()
    events, drawing, ended = MergedEvents(store, url, since, dbs="written"), anyio.Lock(), anyio.Event()
    with _display(activity, prompt) as display, runtime.node.tails.watching(events.mark_grown):

        def show(updates: Iterable[Update]) -> None:
            display([each for each in updates if not (prompt and isinstance(each, Notice) and each.is_question)])

        async def draw() -> None:
            async with drawing:
                with anyio.CancelScope(shield=True):  # Events that have been read would otherwise never be shown.
                    show(await activity.apply_all(events.read()))

        async def frames() -> None:
            while not ended.is_set():
                await draw()
                with anyio.move_on_after(_FRAME_SECONDS):
                    await ended.wait()
            await draw()

        show(activity.initial_updates())
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(frames)
            yield draw
            ended.set()


def _display(activity: TreeActivity, prompt: Prompt | None) -> AbstractContextManager[Display]:
    if not _is_interactive():
        return nullcontext(_print_plain)
    from entityrt.cli.terminal import terminal_display

    return terminal_display(activity, prompt)


def _print_plain(updates: Sequence[Update]) -> None:
    """The display for a pipe or a file, which prints one line for each update."""
    for update in updates:
        if isinstance(update, Notice):
            printing.line(f"{update.url} {update.text}" if update.url else update.text)
        else:
            fields = f" {printing.as_text(update.fields, _LONGEST_ROW)}" if update.fields else ""
            printing.line(f"{update.stream} {update.operation} {update.collection} {update.key}{fields}")

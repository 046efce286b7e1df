"""Puts the questions that `entityrt run` waits for to the person at the terminal, one at a time.

The application goes on while a question is on screen, so the question may close first: someone else answers it, or
its time runs out. What is typed for one question must never answer another. Input from before a question was shown is
therefore dropped, and a question that closes by itself is followed by a pause.
"""

import asyncio
import os
import sys
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

import anyio
from pydantic_core import from_json

from entityrt.cli import printing
from entityrt.cli.printing import Styled
from entityrt.cli.questions import answered_text, login_name, print_question, takes_a_reason, typed_answer, waiting_text
from entityrt.clock import Notifier
from entityrt.entities.model.answers import alternatives, describe_answer, opening_verdict, value_of
from entityrt.entities.model.records import asked, awaited
from entityrt.errors import EntityKilled, EntityNotFound, InvalidValue, QuestionClosed
from entityrt.history.lookup import is_in_tree
from entityrt.history.questions import Question
from entityrt.runtime import Runtime
from entityrt.state.views import View

_SHORTEST_REST = 0.1
_REST_FACTOR = 10
"""After a search for questions, the next waits this many times as long as the search took."""
_PAUSE_AFTER_CLOSING = 1.5


def can_ask() -> bool:
    """Whether there is a terminal to ask at. A background job has none: reading from it would stop the process."""
    if not (sys.stdin.isatty() and (sys.stdout.isatty() or sys.stderr.isatty())):
        return False
    with suppress(AttributeError, OSError):  # Windows has no jobs, and only a controlling terminal has a foreground.
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    return True


def waited_for(view: View) -> list[str]:
    """The entities whose runs an entity waits for."""
    waits = [type for type in view.collections if type.startswith((awaited(""), asked("")))]
    return list(dict.fromkeys(from_json(other) for type in waits for _, other in view.rows(type)))


class Prompt:
    """The line of the terminal on which a person types."""

    def __init__(self) -> None:
        self.is_open = False
        """Whether a question is on screen. The live tree is not drawn meanwhile, because it would erase the input."""
        self.err = not sys.stdout.isatty()
        self._label: str | None = None
        self._reading: asyncio.Future[bytes] | None = None

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Let the block print whole lines, and then show the prompt again."""
        if self._label:
            printing.line(err=self.err)
        yield
        self._show()

    def drop_input(self) -> None:
        if self._reading and self._reading.done():
            self._reading = None
        with suppress(ImportError):
            import termios

            with suppress(termios.error):
                termios.tcflush(sys.stdin.fileno(), termios.TCIFLUSH)

    async def read(self, label: str) -> str:
        """Show a label and wait for a line. Raises `EOFError` at the end of the input."""
        self._label, line = label, b""
        self._show()
        try:
            while not line.endswith(b"\n"):
                self._reading = self._reading or _read_in_thread()
                data = await asyncio.shield(self._reading)
                self._reading, line = None, line + data
                if not data:
                    raise EOFError
        except BaseException:
            printing.line(err=self.err)
            raise
        finally:
            self._label = None
        return line.decode(sys.stdin.encoding, errors="replace").strip()

    def _show(self) -> None:
        if self._label:
            printing.line(Styled(self._label, "magenta"), " ", err=self.err, end=False)


def _read_in_thread() -> asyncio.Future[bytes]:
    """A read cannot be cancelled, so its thread is a daemon, and takes no lock that the interpreter needs to exit."""
    loop, descriptor = asyncio.get_running_loop(), sys.stdin.fileno()
    result: asyncio.Future[bytes] = loop.create_future()

    def read() -> None:
        data = b""
        with suppress(OSError):
            data = os.read(descriptor, 65536)
        with suppress(RuntimeError):  # The event loop has closed.
            loop.call_soon_threadsafe(result.set_result, data)

    threading.Thread(target=read, daemon=True).start()
    return result


class QuestionAsker:
    """Follows the questions that an entity's run waits for. It asks them at `prompt`, or with none, names them.

    `draw` brings the display up to date. `shows(url)` says whether the display already names that entity's questions.
    """

    def __init__(
        self,
        runtime: Runtime,
        url: str,
        prompt: Prompt | None,
        draw: Callable[[], Awaitable[None]],
        shows: Callable[[str], bool],
    ) -> None:
        self._runtime = runtime
        self._url = url
        self._prompt = prompt
        self._draw = draw
        self._shows = shows
        self._open: dict[str, Question] = {}
        self._changed = Notifier()
        self._passed: set[str] = set()
        """The ids of the open questions that have been named, or left for someone else to answer."""
        self._answered: set[str] = set()
        """The ids of the questions that were dealt with after the latest search began, which may still list them."""

    @asynccontextmanager
    async def attending(self) -> AsyncIterator[None]:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self._follow)
            tasks.start_soon(self._attend)
            yield
            tasks.cancel_scope.cancel()

    async def _follow(self) -> None:
        grown = asyncio.Event()
        with self._runtime.node.tails.watching(lambda _: grown.set()):
            while True:
                grown.clear()
                began = time.monotonic()
                self._answered.clear()
                found = await self._search()
                self._open = {id: question for id, question in found.items() if id not in self._answered}
                self._changed.notify()
                await anyio.sleep(max(_SHORTEST_REST, _REST_FACTOR * (time.monotonic() - began)))
                await grown.wait()

    async def _search(self) -> dict[str, Question]:
        """The open questions of the entity's tree, and of the entities outside the tree that it has called."""
        questions = await self._runtime.questions()
        reached, latest = {self._url}, {self._url}
        while latest and not all(is_in_tree(each.url, self._url) for each in questions):
            views = await self._runtime.node.views(latest)
            latest = {other for view in views.values() for other in waited_for(view)} - reached
            reached |= latest
        return {each.id: each for each in questions if each.url in reached or is_in_tree(each.url, self._url)}

    async def _attend(self) -> None:
        while True:
            question = next((each for each in self._open.values() if each.id not in self._passed), None)
            if question is None:
                await self._changed.wait()
            elif self._prompt and can_ask():
                await self._ask(self._prompt, question)
            else:
                self._passed.add(question.id)
                if not self._shows(question.url):
                    printing.note(f"{question.url} {waiting_text(question)}")

    async def _ask(self, prompt: Prompt, question: Question) -> None:
        prompt.is_open = True
        try:
            await self._draw()
            prompt.drop_input()
            printing.line(err=prompt.err)
            printing.line(Styled(f"{question.url} asks:", "magenta"), err=prompt.err)
            print_question(question, indent=2, err=prompt.err)
            if not await self._take_answer(prompt, question):
                text = "This question has closed, so nothing that you typed for it was stored."
                printing.line(Styled(text, "yellow"), err=prompt.err)
                await anyio.sleep(_PAUSE_AFTER_CLOSING)
            self._open.pop(question.id, None)
            self._answered.add(question.id)
        except EOFError:
            self._passed.add(question.id)
            printing.line(f"Left open. To answer it: entityrt answer {question.id} VALUE", err=prompt.err)
        finally:
            prompt.is_open = False

    async def _take_answer(self, prompt: Prompt, question: Question) -> bool:
        """Ask until an answer is stored. Return False if the question closes first."""
        while True:
            typing = asyncio.ensure_future(_typed_value(prompt, question))
            typing.add_done_callback(lambda _: self._changed.notify())
            try:
                while not typing.done() and question.id in self._open:
                    await self._changed.wait()
            finally:
                typing.cancel()
                with anyio.CancelScope(shield=True):
                    await asyncio.wait([typing])
            if typing.cancelled():
                return False
            try:
                await self._runtime.answer(question.url, question.id, value := typing.result(), by=login_name())
            except InvalidValue as error:
                printing.line(Styled(str(error), "red"), err=prompt.err)
            except (QuestionClosed, EntityNotFound, EntityKilled):
                return False
            else:
                printing.line(answered_text(question, value), err=prompt.err)
                return True


async def _typed_value(prompt: Prompt, question: Question) -> Any:
    """Read one answer. An object is read a field at a time. Raises `InvalidValue`."""
    schema, (option, *others) = question.schema, alternatives(question.schema)
    if others or not option.get("properties"):
        has_reason = takes_a_reason(question)
        label = "yes, no, or no and a reason" if has_reason else describe_answer(schema)
        while not (text := await prompt.read(f"Answer ({label}):")):
            pass
        if has_reason and opening_verdict(text) is None:  # A slip of the fingers must not refuse the call.
            raise InvalidValue(f"{text!r:.200} does not fit. Answer with {label}.")
        return typed_answer(question, text)
    value: dict[str, Any] = {}
    for name, field in option["properties"].items():
        is_required = name in option.get("required", ())
        label = f"{name} ({describe_answer(field, schema)}{'' if is_required else ', optional'}):"
        while name not in value and ((text := await prompt.read(label)) or is_required):
            try:
                value |= {name: value_of(text, field, schema)} if text else {}
            except InvalidValue as error:
                printing.line(Styled(str(error), "red"), err=prompt.err)
    return value

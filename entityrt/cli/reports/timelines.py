"""Laying a timeline out: a heading for each day and each wake, and streamed text as it comes."""

import asyncio
import sys
from collections import deque
from datetime import date

import click

from entityrt.cli import printing
from entityrt.cli.printing import Styled
from entityrt.cli.reports.narrating import HEADING, Line, Narrator
from entityrt.cli.reports.wording import cause_of, room, wake_name
from entityrt.entities.model.urls import is_url
from entityrt.history.results import Link, TimelineEvent

_GUTTER = len("1234567 00:00:00.000  ")
_LULL = 0.1
"""Seconds without an event, after which a live timeline prints what it has held back."""
_WAKES_REMEMBERED = 256


class Timeline:
    def __init__(self, narrator: Narrator, *, live: bool) -> None:
        self._narrator = narrator
        self._is_live = live
        self._day: date | None = None
        self._wake: tuple[str, str] | None = None
        self._introduced: deque[tuple[str, str]] = deque(maxlen=_WAKES_REMEMBERED)
        self._voice: object = None
        self._lull: asyncio.TimerHandle | None = None
        self._arrival: tuple[TimelineEvent, Line] | None = None
        """A mail that is held back, in case its own wake comes next and says the same."""
        self._ending: list[tuple[TimelineEvent, Line]] = []
        """A journal entry's line. The entry is stored ahead of its commit's effects, but came after them."""

    @property
    def is_empty(self) -> bool:
        return self._day is None

    def add(self, moment: TimelineEvent) -> None:
        if self._ending and self._ending[0][0].event.txid != moment.event.txid:
            self._flush()
        for line in self._narrator.lines(moment):
            if line.place == "before its wake" and not self._narrator.is_full:
                self._release(None)
                self._arrival = moment, line
            elif line.place == "after its commit":
                self._ending.append((moment, line))
            else:
                self._print(moment, line)
        if self._is_live:
            if self._lull:
                self._lull.cancel()
            self._lull = asyncio.get_running_loop().call_later(_LULL, self._catch_up)

    def close(self) -> None:
        self._catch_up()
        self._end_speech()

    def _catch_up(self) -> None:
        self._flush()
        self._release(None)

    def _flush(self) -> None:
        ending, self._ending = self._ending, []
        for moment, line in ending:
            self._print(moment, line)

    def _release(self, wake: Link | None) -> None:
        """Print the mail that is held back, unless it is this wake's."""
        if self._arrival:
            (moment, line), self._arrival = self._arrival, None
            if not (wake and (wake.entity, wake.wake) == (moment.stream, moment.event.key)):
                self._print(moment, line)

    def _print(self, moment: TimelineEvent, line: Line) -> None:
        event, wake = moment.event, moment.wake
        if wake and is_url(moment.stream) and not self._narrator.shows(wake.entity):
            wake = None  # What another entity sends is an arrival like any other.
        self._release(wake)
        if line.voice is None or line.voice != self._voice:
            self._end_speech()
            self._head(moment, wake)
            if line is HEADING:
                return
            gutter = Styled(f"{event.offset:>7} {event.timestamp:%H:%M:%S.%f}"[:-3] + "  " * (line.depth + 1), "dim")
            text = "" if line.voice else line.text.rstrip()
            if line.verb != "failed":
                text = self._fitted(text, len(gutter.text) + len(line.verb) + 1)
            printing.line(gutter, Styled(line.verb, line.style), " " * bool(line.text), text, end=not line.voice)
        if line.voice:
            self._voice, margin = line.voice, " " * (_GUTTER + 2 * line.depth + len(line.verb) + 1)
            click.echo(printing.clean(line.text, keep_lines=True).replace("\n", f"\n{margin}"), nl=False)

    def _fitted(self, text: str, used: int) -> str:
        return printing.as_text(text, room(used)) if sys.stdout.isatty() and not self._narrator.is_full else text

    def _end_speech(self) -> None:
        if self._voice:
            self._voice = None
            printing.line()

    def _head(self, moment: TimelineEvent, wake: Link | None) -> None:
        if (day := moment.event.timestamp.date()) != self._day:
            self._day = day
            printing.line(Styled(f"{day} (UTC)", "dim"))
        name = (wake.entity, wake.wake) if wake else None
        if name != self._wake:
            printing.line()
            if wake and name:
                cause: str | Styled = self._fitted(cause_of(wake), len(f"{wake_name(wake)} of {wake.entity}  "))
                if name in self._introduced:
                    cause = Styled("continued", "dim")
                printing.line(Styled(wake_name(wake), "bold cyan"), " of ", Styled(wake.entity, "bold"), "  ", cause)
                self._introduced.append(name)
        self._wake = name

"""What is compared with what, and the goal for each."""

import shutil
from typing import NamedTuple


class Job(NamedTuple):
    module: str
    workload: str
    size: int
    once: bool = False
    """For one whose store takes minutes to fill. It takes a median of its own."""


class Side(NamedTuple):
    job: Job
    figure: str
    name: str = ""


class Goal(NamedTuple):
    bound: float
    is_floor: bool

    def is_met(self, value: float) -> bool:
        return value >= self.bound if self.is_floor else value <= self.bound

    def __str__(self) -> str:
        return f"{'≥' if self.is_floor else '≤'} {self.bound:.3g}"


class Comparison(NamedTuple):
    title: str
    ours: Side
    other: Side | None
    goal: Goal | None = None


def at_least(bound: float) -> Goal:
    return Goal(bound, is_floor=True)


def at_most(bound: float) -> Goal:
    return Goal(bound, is_floor=False)


def ours(workload: str, size: int, figure: str = "calls/s", name: str = "") -> Side:
    return Side(Job("throughput", workload, size), figure, name)


def scale(workload: str, size: int, figure: str = "ms", name: str = "") -> Side:
    return Side(Job("scale", workload, size, once=size >= 1_000_000), figure, name)


def langgraph(workload: str, size: int, figure: str = "calls/s") -> Side:
    return Side(Job("peers.langgraph_graphs", workload, size), figure, "LangGraph")


def eventsourcing(workload: str, size: int, figure: str = "calls/s") -> Side:
    return Side(Job("peers.eventsourcing_aggregates", workload, size), figure, "eventsourcing")


def restate(workload: str, size: int, figure: str = "calls/s") -> Side:
    return Side(Job("peers.restate_calls", workload, size), figure, "Restate")


def served(workload: str, size: int) -> Side:
    return Side(Job("http_calls", workload, size), "calls/s")


def crowd(readers: int, name: str = "") -> Side:
    return Side(Job("http_streams", "crowd", readers), "appends/s", name)


def streams(title: str, figure: str, goal: Goal) -> Comparison:
    reference = Side(Job("peers.reference_streams", "streams", 6400), figure, "the reference server")
    return Comparison(title, Side(Job("http_streams", "streams", 6400), figure), reference, goal)


def floor(workload: str, size: int) -> Side:
    return Side(Job("floor", workload, size), "calls/s", "a bare loop")


ONE, MANY = ours("one_client", 3000), ours("many_clients", 15_000, name="a row each")
CHILDREN = ours("fan_out", 1000, "children/s", "1,000 children")
IMPORTS = scale("commands", 7, "ms, imports", "importing click, pydantic and aiosqlite")

COMPARISONS = [
    Comparison("One client", ONE, langgraph("one_client", 400), at_least(6)),
    Comparison("One client", ONE, floor("one_client", 3000)),
    Comparison("One client", ONE, eventsourcing("one_client", 3000)),
    Comparison("One client, fsyncs", ONE._replace(figure="commits a call"), None, at_most(1.01)),
    Comparison("100 clients on 100 entities", MANY, langgraph("many_clients", 600), at_least(30)),
    Comparison("100 clients on 100 entities", MANY, floor("many_clients", 30_000)),
    Comparison("100 entities on one shared row", ours("shared_row", 6000), MANY, at_least(1 / 3)),
    Comparison("1,000 children", CHILDREN, langgraph("fan_out", 1000, "children/s"), at_least(2)),
    Comparison("10,000 children", ours("fan_out", 10_000, "children/s"), CHILDREN, at_least(0.8)),
    Comparison("A flow of five blocks", ours("five_blocks", 400), langgraph("five_blocks", 150), at_least(4)),
    Comparison(
        "A 1 KB message a turn, turn 1,000",
        ours("conversation", 1000, "ms, last turn"),
        ours("conversation", 1000, "ms, tenth turn", "turn 10"),
        at_most(1.2),
    ),
    Comparison("A 1 KB message a turn, the file", ours("conversation", 1000, "MB"), None, at_most(3.5)),
    Comparison(
        "Rebuilding from 100,000 events",
        scale("rebuild", 100_000, "events/s"),
        eventsourcing("rebuild", 100_000, "events/s"),
        at_least(8),
    ),
    Comparison(
        "Changing one row of 100,000", scale("hot_wake", 100_000), scale("hot_wake", 100, name="of 100"), at_most(1.5)
    ),
    Comparison(
        "A cold wake after 1,000,000 events",
        scale("cold_wake", 1_000_000),
        scale("cold_wake", 1000, name="after 1,000"),
        at_most(2),
    ),
    Comparison(
        "1,000,000 idle entities, start-up", scale("start_up", 1_000_000), scale("start_up", 0, name="none"), at_most(2)
    ),
    Comparison("1,000,000 idle entities, memory", scale("start_up", 1_000_000, "MB"), None, at_most(200)),
    Comparison("`entityrt --help`", scale("commands", 7, "ms, --help"), IMPORTS, at_most(2)),
    Comparison("`entityrt ps`", scale("commands", 7, "ms, ps"), IMPORTS, at_most(2)),
    streams("HTTP appends on 64 connections, to one stream", "appends/s, one stream", at_least(4)),
    streams("HTTP appends on 64 connections, to a stream each", "appends/s, a stream each", at_least(4)),
    streams("HTTP catch-up read, appended singly", "MB/s, appended singly", at_least(2)),
    streams("HTTP catch-up read, appended in batches", "MB/s, appended in batches", at_least(2)),
    Comparison("HTTP appends with 1,000 live readers, one stalled", crowd(1000), crowd(0, "with none")),
]

if shutil.which("unshare"):  # Restate's server runs only in a network namespace.
    COMPARISONS += [
        Comparison("One client over HTTP", served("one_client", 2000), restate("one_client", 400)),
        Comparison("100 clients over HTTP", served("many_clients", 10_000), restate("many_clients", 3000), at_least(3)),
        Comparison("1,000 children", CHILDREN, restate("fan_out", 1000, "children/s")),
        Comparison(
            "A 1 KB message a turn, on disk", ours("conversation", 1000, "MB"), restate("conversation", 1000, "MB")
        ),
    ]

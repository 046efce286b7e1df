"""The health check, and metrics for Prometheus."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate

from prometheus_client import PROCESS_COLLECTOR, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from pydantic import BaseModel
from starlette.responses import Response

from entityrt.engine.meter import BOUNDS, Latency
from entityrt.entities.model.catalog import CATALOG
from entityrt.entities.model.records import InboxItem
from entityrt.entities.model.urls import type_of
from entityrt.server.requests import AppState, HttpRequest
from entityrt.server.routing import Routes

public = Routes("monitoring", "anyone")
private = Routes("monitoring", "operators")


class Health(BaseModel):
    status: str


@public.on("HEAD", "/healthz", documented=False)
@public.on("GET", "/healthz")
async def health(request: HttpRequest) -> Health:
    """200 while the runtime is running and its store answers."""
    await request.services.store.heads([CATALOG])
    return Health(status="ok")


@private.on("GET", "/metrics", media_type="text/plain")
async def metrics(request: HttpRequest) -> Response:
    """This process's backlog, latencies, conflicts and failures, in Prometheus's text format."""
    return Response(generate_latest(_RuntimeCollector(request.shared)), media_type="text/plain; version=0.0.4")


@dataclass(frozen=True)
class _RuntimeCollector(Collector):
    shared: AppState

    def collect(self) -> Iterator[Metric]:
        engine = self.shared.runtime.engine
        meter, types = engine.services.meter, engine.services.env.catalog.local
        held = Counter(map(type_of, engine.scheduler.held))
        backlog: Counter[str] = Counter()
        for url in engine.scheduler.held:
            backlog[type_of(url)] += engine.services.mirrors.view(url).size(InboxItem.TYPE)

        for family, name, meaning, counts in (
            (GaugeMetricFamily, "backlog", "Messages waiting for the entities held by this process.", backlog),
            (GaugeMetricFamily, "entities", "Entities held by this process.", held),
            (CounterMetricFamily, "conflicts", "Wakes run again because another writer came first.", meter.conflicts),
            (CounterMetricFamily, "retries", "Attempts that failed and are made again.", meter.retries),
            (CounterMetricFamily, "failures", "Runs that failed for good.", meter.failures),
        ):
            yield _by_type(family(f"entityrt_{name}", meaning, labels=["type"]), types, counts)
        yield _histogram("entityrt_wake_seconds", "How long an attempt at a wake took.", meter.wakes)
        yield _histogram("entityrt_commit_seconds", "How long a batch took to become durable.", meter.commits)
        yield GaugeMetricFamily(
            "entityrt_live_readers", "Open long-polls and event streams.", len(self.shared.live_reads)
        )
        yield from PROCESS_COLLECTOR.collect()


def _by_type(
    family: GaugeMetricFamily | CounterMetricFamily, types: Iterable[str], counts: Mapping[str, int]
) -> Metric:
    # A series that began at 1 would hide its first increase from `rate`.
    for type in types:
        family.add_metric([type], counts.get(type, 0))
    return family


def _histogram(name: str, meaning: str, latency: Latency) -> Metric:
    buckets = list(zip([*map(str, BOUNDS), "+Inf"], accumulate(latency.counts), strict=True))
    return HistogramMetricFamily(name, meaning, buckets, latency.total)

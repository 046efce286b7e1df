"""The health check, and metrics for Prometheus."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import PROCESS_COLLECTOR, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from pydantic import BaseModel
from starlette.responses import Response

from entityrt.entities.model.catalog import CATALOG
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
    await request.node.store.heads([CATALOG])
    return Health(status="ok")


@private.on("GET", "/metrics", media_type="text/plain")
async def metrics(request: HttpRequest) -> Response:
    """This process's backlog, latencies, conflicts and failures, in Prometheus's text format."""
    return Response(generate_latest(_RuntimeCollector(request.shared)), media_type="text/plain; version=0.0.4")


@dataclass(frozen=True)
class _RuntimeCollector(Collector):
    shared: AppState

    def collect(self) -> Iterator[Metric]:
        now = self.shared.runtime.node.metrics()
        for family, name, meaning, counts in (
            (GaugeMetricFamily, "backlog", "Messages waiting for the entities held by this process.", now.backlog),
            (GaugeMetricFamily, "entities", "Entities held by this process.", now.entities),
            (CounterMetricFamily, "conflicts", "Wakes run again because another writer came first.", now.conflicts),
            (CounterMetricFamily, "retries", "Attempts that failed and are made again.", now.retries),
            (CounterMetricFamily, "failures", "Runs that failed for good.", now.failures),
            (CounterMetricFamily, "held", "Wakes that were held for an operator.", now.holds),
        ):
            metric = family(f"entityrt_{name}", meaning, labels=["type"])
            for type, count in counts.items():
                metric.add_metric([type], count)
            yield metric
        for name, meaning, histogram in (
            ("wake_seconds", "How long an attempt at a wake took.", now.wakes),
            ("commit_seconds", "How long a batch took to become durable.", now.commits),
        ):
            yield HistogramMetricFamily(f"entityrt_{name}", meaning, histogram.buckets, histogram.total)
        buffers = self.shared.send_buffers
        for name, meaning, value in (
            ("live_readers", "Open long-polls and event streams.", len(self.shared.live_reads)),
            ("send_memory_bytes", "Responses and events that wait for their readers in memory.", buffers.memory),
            ("send_spool_bytes", "Responses and events that wait for their readers in files.", buffers.spooled),
        ):
            yield GaugeMetricFamily(f"entityrt_{name}", meaning, value)
        yield from PROCESS_COLLECTOR.collect()

"""Prometheus metrics. Each worker counts in a file of its own, and whichever is asked adds all the files up."""

from collections.abc import Callable, Iterator
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, values
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector

from osdl.serving.served import ServedModel
from osdl.serving.status import Status

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


def count_in_files_of(worker_index: int) -> None:
    """Name this process's files by its index, not its id. A replacement then goes on with them, and needs no room."""
    values.ValueClass = values.MultiProcessValue(lambda: worker_index)


class Metrics:
    """`folder` is the supervisor's, if there is one. No label holds a client's text, so their number is bounded."""

    def __init__(self, served: Callable[[], ServedModel], folder: Path | None) -> None:
        self._served, self._folder = served, folder
        self._registry = CollectorRegistry()
        own = None if folder else self._registry
        self._requests = Counter("osdl_requests", "Requests that were answered.", ["route", "status"], registry=own)
        self._seconds = Histogram(
            "osdl_request_seconds", "From a request's arrival to its answer.", ["route"], buckets=_BUCKETS, registry=own
        )
        if folder:
            MultiProcessCollector(self._registry, str(folder))
        self._registry.register(self)

    def record(self, route: str, status: int, seconds: float) -> None:
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)

    def collect(self) -> Iterator[Metric]:
        served = self._served()
        model = GaugeMetricFamily("osdl_model_info", "The version that answers.", labels=["version"])
        model.add_metric([served.version], 1)
        yield model
        yield GaugeMetricFamily("osdl_model_loaded_timestamp_seconds", "When it was loaded.", served.loaded_at)
        if self._folder:
            status = Status.read(self._folder)
            yield GaugeMetricFamily("osdl_workers", "Workers that answer.", status.workers)
            yield CounterMetricFamily("osdl_worker_restarts", "Workers that were replaced.", status.worker_restarts)
            yield CounterMetricFamily("osdl_model_changes", "New versions that took over.", status.model_changes)
            yield CounterMetricFamily("osdl_follow_failures", "Failed looks for a new version.", status.follow_failures)

    def text(self) -> bytes:
        return generate_latest(self._registry)

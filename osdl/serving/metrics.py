"""Prometheus metrics. Each worker counts in a file of its own, and whichever is asked adds all the files up."""

import time
from collections.abc import Iterator
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, values
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector

from osdl.event_store.records import CHALLENGER
from osdl.model.updates.policy import is_refit_due
from osdl.serving.arms import Arms
from osdl.serving.status import Progress, Status

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


def count_in_files_of(worker_index: int) -> None:
    """Name this process's files by its index, not its id. A replacement then goes on with them, and needs no room."""
    values.ValueClass = values.MultiProcessValue(lambda: worker_index)


class Metrics:
    """A worker's metrics, kept in the supervisor's `folder` if there is one. No label holds a client's text."""

    def __init__(self, arms: Arms, folder: Path | None) -> None:
        self._arms, self._folder = arms, folder
        self._registry = CollectorRegistry()
        own = None if folder else self._registry
        self._requests = Counter("osdl_requests", "Requests that were answered.", ["route", "status"], registry=own)
        self._seconds = Histogram(
            "osdl_request_seconds", "From a request's arrival to its answer.", ["route"], buckets=_BUCKETS, registry=own
        )
        if arms.followers:
            self._events = Counter(
                "osdl_events", "Events that were accepted, or duplicates.", ["outcome"], registry=own
            )
            self._lists = Counter("osdl_lists", "Lists that were recorded, or dropped.", ["outcome"], registry=own)
            self.count_events(0, 0)
        if folder:
            MultiProcessCollector(self._registry, str(folder))
        self._registry.register(self)

    def record(self, route: str, status: int, seconds: float) -> None:
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)

    def count_events(self, accepted: int, duplicates: int) -> None:
        self._events.labels("accepted").inc(accepted)
        self._events.labels("duplicate").inc(duplicates)

    def count_lists(self, outcome: str, count: int) -> None:
        self._lists.labels(outcome).inc(count)

    def collect(self) -> Iterator[Metric]:
        served = self._arms.served()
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
        if self._arms.share:
            challenger = GaugeMetricFamily("osdl_challenger_share", "The challenger's share.", labels=["version"])
            challenger.add_metric([self._arms.version_of(self._arms.served(CHALLENGER), CHALLENGER)], self._arms.share)
            yield challenger
        if self._arms.followers:
            yield from self._of_followers()

    def _of_followers(self) -> Iterator[Metric]:
        """The event store's gauges. The lag is worked out here, so that it grows for a worker that is stuck."""
        own = {("0", arm): each.progress for arm, each in self._arms.followers.items()}
        reports, now = Progress.read_all(self._folder) if self._folder else own, time.time()
        last = max(each.store_position for each in (*reports.values(), *own.values()))
        yield GaugeMetricFamily("osdl_store_position", "The position of the event store's latest entry.", last)
        for name, meaning, value_of in (
            ("lag_seconds", "Since a worker last had all of the store.", lambda x: max(now - x.current_at, 0)),
            ("lag_entries", "Entries of the store that a worker has yet to apply.", lambda x: last - x.position),
            ("skipped_entries", "Events and rows of features that its model cannot take.", lambda x: x.skipped),
            ("sessions", "Sessions that a worker holds.", lambda x: x.sessions),
        ):
            family = GaugeMetricFamily(f"osdl_{name}", meaning, labels=["worker", "arm"])
            for labels, progress in reports.items():
                family.add_metric(labels, value_of(progress))
            yield family
        due = GaugeMetricFamily("osdl_refit_due", "1 if the model should be fitted again.", labels=["arm"])
        for arm in self._arms.followers:
            due.add_metric([arm], is_refit_due(self._arms.served(arm).state))
        yield due

    def text(self) -> bytes:
        return generate_latest(self._registry)

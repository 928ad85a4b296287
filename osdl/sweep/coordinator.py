"""Coordinating one named sweep: what is left to do, and starting and ending Ray and MLflow around it."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

from osdl.core.system.s3 import is_s3
from osdl.distributed.background import in_background
from osdl.distributed.connection import RayConnection
from osdl.evaluation.dataset import Dataset, load_dataset
from osdl.evaluation.list_dataset import ListDataset, ListSplits, load_list_dataset
from osdl.kernels.warming import load_kernels
from osdl.sweep.cost import Size, data_warnings, worker_memory
from osdl.sweep.interrupts import Interrupts
from osdl.sweep.journal import Journal
from osdl.sweep.plan import check_plan, extend_plan, spec_as_begun
from osdl.sweep.progress import SweepProgress, describe_start, sayer
from osdl.sweep.ranker_trial import RankerTrial
from osdl.sweep.request import Request
from osdl.sweep.results.damage import withdraw_damaged_runs
from osdl.sweep.results.recorder import Recorder, stage_key
from osdl.sweep.samplers import sampler_for
from osdl.sweep.samplers.rankers import default_trial
from osdl.sweep.scheduler import Scheduler
from osdl.sweep.search import Search, refit_stage
from osdl.sweep.spec import Spec
from osdl.sweep.stages import stored_result
from osdl.sweep.worker.jobs import JobQueue
from osdl.tracking.client import connected, create_database, is_served, preload
from osdl.tracking.experiment import Experiment
from osdl.tracking.faults import redact
from osdl.tracking.registry import aliases_of, check_whole, files_of
from osdl.tracking.runs import DataLink
from osdl.tracking.upload_queue import UploadQueue
from osdl.tracking.winners import check_finished, promote_version

_FEW_RATINGS = 500_000


def dataset_for(spec: Spec, location: str) -> Dataset | ListDataset:
    return load_list_dataset(location, spec.seed) if spec.is_for_lists else load_dataset(location)


def coordinate(request: Request) -> dict[str, Any]:
    journal = Journal(request.workspace.sweeps / request.name)
    with Interrupts() as interrupts, journal.locked():
        if not request.extend and (spec := spec_as_begun(request.spec, journal)) != request.spec:
            what = "the fallback of the spec" if spec == request.spec.fallback else "an earlier version of the preset"
            sayer(request.quiet)(
                f"'{request.name}' began with {what} '{spec.name}', and keeps it. Give another --name to use today's."
            )
            request = replace(request, spec=spec)
        return Coordinator(request, journal, interrupts).run()


class Coordinator:
    def __init__(self, request: Request, journal: Journal, interrupts: Interrupts) -> None:
        self.request, self.journal, self.interrupts, self.say = request, journal, interrupts, sayer(request.quiet)
        self.ray = RayConnection(request.address)
        self.is_extension = check_plan(request.name, journal, request.planned_identity, extend=request.extend)
        self.edition = (journal.read("plan") or {}).get("edition", 0) + self.is_extension
        self._loading: Future[Dataset | ListDataset] | None = None
        self._progress: SweepProgress | None = None

    def run(self) -> dict[str, Any]:
        request = self.request
        has_database = request.workspace.database.exists() or not request.tracks_in_workspace
        stored = self.journal.read("result") if has_database else None
        result = stored if stored and stored.get("edition", 0) == self.edition else None
        wants_refit = request.refit and "refit" not in (result or {})
        with closing(self.ray):
            if result is None or wants_refit:
                self._start_early(wants_refit or not stored_result(stage_key("winner", self.edition), self.journal))
            if request.tracks_in_workspace:
                create_database(request.workspace)
            with connected(request.tracking_uri) as client:
                if result:
                    check_finished(client, request.name, result)
                    if number := aliases_of(client, request.name).get("refit"):
                        refit = client.get_model_version(request.name, number)
                        check_whole(client, files_of(client, refit), f"The refit of the sweep '{request.name}'")
                if result is None or wants_refit:
                    result = self._do_the_rest(client, result, stored)
                else:
                    self.say(f"The sweep '{request.name}' has already finished.")
                if request.model_name:
                    uri = f"models:/{request.name}/{result['best']['version']}"
                    result["best"] |= promote_version(client, uri, request.model_name)
        self.journal.drop_trials()
        places = {"tracking_uri": redact(request.tracking_uri), "workspace": str(request.workspace.root)}
        return {**result, **places, "tune_experiments": [str(each) for each in self.journal.tune_folders()]}

    def _start_early(self, needs_ray: bool) -> None:
        """Ray's processes start while the ratings, the kernels and MLflow load."""
        spec, location = self.request.spec, self.request.location
        # A few ratings load at once, so that a damaged shard is named at once. Those on S3 must: the credentials
        # may be in the home folder, which is another while Ray starts.
        is_early = self.request.manifest.ratings <= _FEW_RATINGS or is_s3(location)
        loaded = dataset_for(spec, location) if is_early else None

        def load() -> Dataset | ListDataset:
            load_kernels(self.say)  # any that must be compiled are compiled once, and not by every worker
            return loaded or dataset_for(spec, location)

        def begin_loading() -> None:
            if self._loading is None:
                self._loading = in_background(load)
                preload()

        if needs_ray:
            self._open_ray(begin_loading)
        begin_loading()

    def _open_ray(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        self.ray.open(meanwhile)
        self.interrupts.reclaim()

    def _open_experiment(self, client: Any) -> Experiment:
        request, manifest = self.request, self.request.manifest
        tags = {
            "osdl.dataset": manifest.name,
            "osdl.synthetic": str(manifest.synthetic).lower(),
            "osdl.fingerprint": manifest.fingerprint,
        }
        artifacts = request.artifacts or (None if is_served(request.tracking_uri) else request.workspace.artifacts)
        location = request.location if is_s3(request.location) else str(Path(request.location).resolve())
        data = DataLink(
            name=manifest.name, fingerprint=manifest.fingerprint, location=location, ratings=manifest.ratings
        )
        return Experiment.open(
            client, request.name, request.identity, tags, artifacts, extend=self.edition > 0, data=data
        )

    def _do_the_rest(
        self, client: Any, result: dict[str, Any] | None, earlier: dict[str, Any] | None
    ) -> dict[str, Any]:
        request, journal = self.request, self.journal
        winner_file = f"{stage_key('winner', self.edition)}.npz"
        with UploadQueue(request.tracking_uri, self.say) as uploads:
            experiment = self._open_experiment(client)
            recorder = Recorder(
                experiment=experiment,
                uploads=uploads,
                journal=journal,
                manifest=request.manifest,
                edition=self.edition,
                defaults=self._default_ranker(),
            )
            search = None if result else self._new_search(recorder, earlier)
            refit, cautions = refit_stage(request.spec, recorder, winner_file), data_warnings(self._dataset.splits)

            def queues() -> Iterator[JobQueue]:
                if search:
                    yield from search.stages()
                if request.refit and not refit.is_over:
                    self.say(f"Training the winner again on all {request.manifest.feedback}.")
                    if result:
                        recorder.recover_winner(result, winner_file)
                    yield refit

            for caution in cautions:
                self.say(f"Warning: {caution}")
            self._run_stages(queues(), uploads)
            self.ray.close()
            result = result or self._conclude(search, recorder, cautions)
            if request.refit:
                result["refit"] = recorder.register_refit(refit, request.model_name)
                journal.write("result", result)
        return result

    @property
    def _dataset(self) -> Dataset | ListDataset:
        assert self._loading
        return self._loading.result()

    @cached_property
    def _size(self) -> Size:
        return Size.of(self._dataset.splits)

    def _default_ranker(self) -> RankerTrial | None:
        splits = self._dataset.splits
        return default_trial(splits, self.request.spec.seed) if isinstance(splits, ListSplits) else None

    def _new_search(self, recorder: Recorder, earlier: dict[str, Any] | None) -> Search:
        request, journal, spec = self.request, self.journal, self.request.spec
        sampler = sampler_for(spec, self._dataset.splits)
        if self.is_extension:
            extend_plan(journal, request.planned_identity, spec, sampler)
        elif not journal.read("plan"):
            journal.write("plan", {"identity": request.planned_identity, "edition": 0})
        if damaged := withdraw_damaged_runs(recorder.experiment):
            self.say(f"Making {damaged:,} of MLflow's runs again, because their files are damaged.")
        recorder.recover_records(spec.objective.name)
        scheduler = Scheduler(
            spec=spec,
            sampler=sampler,
            users=self._size.users,
            journal=journal,
            on_finished=recorder.queue_trial,
            logged=set(recorder.experiment.complete),
            defaults=self._default_ranker(),
        )
        if not scheduler.is_over:
            self.say(describe_start(request.name, request.manifest, scheduler, is_extension=self.is_extension))
        return Search(
            scheduler=scheduler, recorder=recorder, earlier=earlier, model_name=request.model_name, say=self.say
        )

    def _run_stages(self, queues: Iterator[JobQueue], uploads: UploadQueue) -> None:
        if (first := next((queue for queue in queues if not queue.is_over), None)) is None:
            return
        self._open_ray()
        # Ray reads its settings when it is first imported.
        from osdl.sweep.ray_tune.tasks import run_tasks
        from osdl.sweep.ray_tune.tuner import run_trials
        from osdl.sweep.ray_tune.workers import Workers

        def on_turn() -> None:
            self.interrupts.check()
            uploads.check()
            if self._progress:
                self._progress.update()

        request = self.request
        trials = [settings for generation in self.journal.generations() for settings in generation]
        workers = Workers(
            request=request,
            dataset=self._dataset,
            journal=self.journal,
            memory=worker_memory(request.spec, trials, self._size),
            is_local=self.ray.is_local,
            say=self.say,
            on_turn=on_turn,
        )
        self._loading = None  # the object store has the only copy from here on
        with self.interrupts.deferred():
            if isinstance(first, Scheduler):
                with SweepProgress(first, self._size, quiet=request.quiet) as self._progress:
                    run_trials(first, workers)
                    run_tasks(first, workers)
            for queue in chain([first], queues):
                run_tasks(queue, workers)

    def _conclude(self, search: Search | None, recorder: Recorder, cautions: list[str]) -> dict[str, Any]:
        assert search and search.findings
        request, found = self.request, search.findings.result()
        recorder.drain()
        seconds = {
            "total": time.monotonic() - request.began,
            "until_winner": search.registered_at - request.began,
            "work": sum(record.seconds for record in search.scheduler.records.values()),
        }
        result = {
            "name": request.name,
            "experiment_id": recorder.experiment.id,
            "edition": self.edition,
            "dataset": request.manifest.name,
            "synthetic": request.manifest.synthetic,
            "fingerprint": request.manifest.fingerprint,
            **found,
            "warnings": cautions,
            "seconds": seconds | search.seconds,
        }
        recorder.log_summary(result)
        self.journal.write("result", result)
        return result

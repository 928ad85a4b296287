"""Coordinating one named sweep: its journal, its search on Ray, and its results into MLflow."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from osdl.data.shards import Manifest
from osdl.evaluation.dataset import Dataset, load_dataset
from osdl.loading import load
from osdl.model.kernels.warming import load_kernels
from osdl.model.settings import Settings
from osdl.sweep.interrupts import Interrupts
from osdl.sweep.journal import Journal
from osdl.sweep.progress import SweepProgress, trial_count
from osdl.sweep.ray_tune.connection import check_address, ray_runtime
from osdl.sweep.results import summary
from osdl.sweep.results.mlflow_runs import trial_run
from osdl.sweep.samplers import Sampler, sampler_for
from osdl.sweep.scheduler import Scheduler
from osdl.sweep.spec import Spec
from osdl.sweep.trial import TRAINED, Record
from osdl.tracking.client import connected, create_database, redact
from osdl.tracking.experiment import Experiment, RunContent, differences, refuse_changes
from osdl.tracking.registry import register
from osdl.tracking.upload_queue import UploadQueue
from osdl.tracking.workspace import Workspace


@dataclass(frozen=True, kw_only=True)
class Sweep:
    name: str
    spec: Spec
    location: str
    manifest: Manifest
    workspace: Workspace
    tracking_uri: str
    address: str | None
    wait: float
    say: Callable[[str], None]
    quiet: bool

    @cached_property
    def journal(self) -> Journal:
        return Journal(self.workspace.sweeps / self.name)

    @cached_property
    def dataset(self) -> Dataset:
        return load_dataset(self.location)

    @property
    def _tracks_in_workspace(self) -> bool:
        database = self.tracking_uri.removeprefix("sqlite:///")
        return database != self.tracking_uri and Path(database).resolve() == self.workspace.database

    @property
    def _identity(self) -> dict[str, Any]:
        return {"the data fingerprint": self.manifest.fingerprint, **self.spec.to_dict()}

    @property
    def _tags(self) -> dict[str, str]:
        manifest = self.manifest
        return {
            "osdl.dataset": manifest.name,
            "osdl.synthetic": str(manifest.synthetic).lower(),
            "osdl.fingerprint": manifest.fingerprint,
        }

    def run(self, interrupts: Interrupts, refit: bool, began: float) -> dict[str, Any]:
        store = "the workspace" if self._tracks_in_workspace else redact(self.tracking_uri)
        identity = {**self._identity, "the tracking URI": store}
        plan, result = self.journal.read("plan"), self.journal.read("result")
        if plan:
            refuse_changes(self.name, differences(plan["identity"], identity))
        if self._tracks_in_workspace and not self.workspace.database.exists():
            result = None
        if result is None or (refit and "refit" not in result):
            if result is None and self.address:
                check_address(self.address)
            if self._tracks_in_workspace:
                create_database(self.workspace)
            with connected(self.tracking_uri) as client:
                sampler = sampler_for(self.spec, self.dataset.splits)
                is_served = self.tracking_uri.startswith(("http", "databricks"))
                artifacts = None if is_served else self.workspace.artifacts
                experiment = Experiment.open(client, self.name, self._identity, self._tags, artifacts)
                if not plan:
                    self.journal.write("plan", {"identity": identity})
                load_kernels(self.say)
                result = result or self._search_and_conclude(experiment, sampler, interrupts, began)
                if refit:
                    result["refit"] = self._refit(experiment)
                    self.journal.write("result", result)
        else:
            self.say(f"The sweep '{self.name}' has already finished.")
        self.journal.drop_trials()
        return {**result, "tracking_uri": redact(self.tracking_uri), "workspace": str(self.workspace.root)}

    def _search_and_conclude(
        self, experiment: Experiment, sampler: Sampler, interrupts: Interrupts, began: float
    ) -> dict[str, Any]:
        def upload(settings: Settings, record: Record) -> None:
            if record.key not in experiment.complete:
                outcome = self.journal.outcome(record)
                experiment.log(trial_run(settings, outcome, self.manifest.fingerprint))
            if record.state != TRAINED:  # a trained trial may yet be the winner
                self.journal.drop_files(record)

        with UploadQueue(self.tracking_uri, self.say) as uploads:
            users = int(np.count_nonzero(self.dataset.splits.train.counts))
            scheduler = Scheduler(
                spec=self.spec,
                sampler=sampler,
                users=users,
                journal=self.journal,
                on_finished=lambda *trial: uploads.send(partial(upload, *trial)),
            )
            search_seconds = 0.0 if scheduler.is_over else self._search(scheduler, uploads, interrupts)
            uploads.call(experiment.drop_strays)

            winner = summary.winner_model(scheduler, self.dataset)
            found = summary.findings(scheduler, self.dataset, experiment)
            best = {**found["leaderboard"][0], "model_uri": f"models:/{self.name}@best"}
            scores = {f"osdl.{name}": str(best[name]) for name in ("val_rmse", "test_rmse", "test_mae")}
            tags = {**self._tags, **scores, "osdl.kind": "winner"}
            best["version"] = uploads.call(
                lambda: register(experiment.client, winner, self.name, best["run_id"], "best", tags)
            )
            work = sum(record.seconds for record in scheduler.records.values())
            result = {
                "name": self.name,
                "experiment_id": experiment.id,
                "dataset": self.manifest.name,
                "synthetic": self.manifest.synthetic,
                "fingerprint": self.manifest.fingerprint,
                "best": best,
                **found,
                "seconds": {"total": time.monotonic() - began, "search": search_seconds, "work": work},
            }
            uploads.call(lambda: experiment.log(summary.summary_run(result)))
        self.journal.write("result", result)
        return result

    def _search(self, scheduler: Scheduler, uploads: UploadQueue, interrupts: Interrupts) -> float:
        trials, begun = scheduler.expected_trials, sum(record.legs > 0 for record in scheduler.records.values())
        data = f"{self.manifest.name}{' (synthetic)' * self.manifest.synthetic}"
        self.say(
            f"Sweep '{self.name}' on {data}: {trial_count(trials)}, "
            f"{trials * self.spec.correction.size:,} configurations."
        )
        if begun:
            self.say(
                f"Resuming: {len(scheduler.finished):,} trials are done, "
                f"and {begun - len(scheduler.finished):,} are under way."
            )
        with ray_runtime(self.address) as is_local, interrupts.deferred():
            from osdl.sweep.ray_tune.searcher import run_search  # Ray reads its settings when it is first imported

            began = time.monotonic()
            with SweepProgress(scheduler, self.dataset.splits, quiet=self.quiet) as progress:

                def on_turn() -> None:
                    interrupts.check()
                    uploads.check()
                    progress.update()

                run_search(
                    scheduler,
                    self.dataset.splits,
                    on_turn,
                    self.say,
                    is_local=is_local,
                    patience=self.wait,
                )
            return time.monotonic() - began

    def _refit(self, experiment: Experiment) -> dict[str, str]:
        self.say("Training the winner again on all ratings.")
        winner = load(f"models:/{self.name}@best", tracking_uri=self.tracking_uri)
        model = summary.refit_model(winner, self.dataset)
        run_id = experiment.log(
            RunContent("refit", "refit", "refit on all ratings", {"ratings": self.manifest.ratings})
        )
        version = register(experiment.client, model, self.name, run_id, "refit", {**self._tags, "osdl.kind": "refit"})
        return {"model_uri": f"models:/{self.name}@refit", "version": version, "run_id": run_id}

"""Between the journal and MLflow: each trial's run, the winner, the summary and the refit."""

import shutil
import tempfile
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from osdl.core.system.files import atomic_file
from osdl.data.shards import Manifest
from osdl.model.storage import MODEL_FILE, model_file
from osdl.sweep.journal import Journal, is_whole
from osdl.sweep.ranker_trial import RankerTrial
from osdl.sweep.results import summary
from osdl.sweep.results.mlflow_runs import record_of_run, trial_name, trial_run
from osdl.sweep.scheduler import Scheduler
from osdl.sweep.stages import FinalStage
from osdl.sweep.trial import TRAINED, Record, TrialSettings
from osdl.tracking.client import all_runs
from osdl.tracking.experiment import Experiment
from osdl.tracking.registry import damaged_file, fetch, find_version, register, upload_model
from osdl.tracking.runs import KEY, KIND, RunContent
from osdl.tracking.upload_queue import UploadQueue
from osdl.tracking.winners import register_winner

_VERSION_TAGS = ("val_rmse", "test_rmse", "test_mae", "val_ndcg", "test_ndcg")


def stage_key(stage: str, edition: int) -> str:
    """An extended sweep has each final stage, and its run, once for each edition."""
    return f"{stage}-{edition}" if edition else stage


class Recorder:
    """Every method is safe to repeat, and waits for an MLflow that is down. Rankers are named beside `defaults`."""

    def __init__(
        self,
        *,
        experiment: Experiment,
        uploads: UploadQueue,
        journal: Journal,
        manifest: Manifest,
        edition: int,
        defaults: RankerTrial | None = None,
    ) -> None:
        self.experiment, self.uploads, self.journal = experiment, uploads, journal
        self.manifest, self.edition, self.defaults = manifest, edition, defaults

    @property
    def _data_params(self) -> dict[str, str]:
        target = {"target": ",".join(self.manifest.target)} if self.manifest.target else {}
        return {"data_fingerprint": self.manifest.fingerprint, **target}

    def queue_trial(self, settings: TrialSettings, record: Record) -> None:
        self.uploads.send(partial(self._log_trial, settings, record))

    def _log_trial(self, settings: TrialSettings, record: Record) -> None:
        if record.key not in self.experiment.complete:
            self.experiment.log(trial_run(settings, record, self.journal, self._data_params, self.defaults))
        if record.state != TRAINED:  # a trained trial may yet be the winner
            self.journal.drop_files(record)

    def recover_records(self, objective: str) -> None:
        """Gives the journal the trials that only MLflow knows, as it does once a sweep has finished."""
        experiment = self.experiment
        if missing := {key for key in experiment.complete if not self.journal.has_record(key)}:
            for run in all_runs(experiment.client, experiment.id, f"tags.`{KIND}` = 'trial'", deleted_too=True):
                key = run.data.tags.get(KEY)
                if key in missing and experiment.complete[key] == run.info.run_id:
                    self.journal.save_record(record_of_run(experiment.client, run, objective))

    def recover_artifacts(self, records: Iterable[Record]) -> None:
        for record in records:
            if not is_whole(self.journal.files / record.artifact_file):
                self._download(f"runs:/{self.experiment.complete[record.key]}/{MODEL_FILE}", record.artifact_file)

    def recover_winner(self, result: Mapping[str, Any], name: str) -> None:
        """Puts the registered winner of `result` into the journal, as the file `name`."""
        uri = f"models:/{self.experiment.name}/{result['best']['version']}"
        self._download(self.uploads.call(lambda: find_version(self.experiment.client, uri), urgent=True).source, name)

    def _download(self, source: str, name: str) -> None:
        with tempfile.TemporaryDirectory(prefix=".download-", dir=self.journal.files) as folder:
            found = self.uploads.call(lambda: fetch(self.experiment.client, source, Path(folder)), urgent=True)
            with model_file(found).open("rb") as model, atomic_file(self.journal.files / name, sync=False) as copy:
                shutil.copyfileobj(model, copy)

    def register_winner(
        self, scheduler: Scheduler, winner: FinalStage, blend: FinalStage | None, model_name: str | None
    ) -> dict[str, Any]:
        """Ahead of the trials that wait to be uploaded. Returns the sweep's findings."""

        def register_now() -> dict[str, Any]:
            assert winner.result
            weights = blend.result["weights"] if blend and blend.result else {}
            for key in {*(record.key for record in scheduler.ranking()[: summary.LEADERBOARD_SIZE]), *weights}:
                self._log_trial(scheduler.settings[key], scheduler.records[key])
            for record in scheduler.ranking():
                if record.key in self.experiment.complete:  # makes room for the copies of the winner
                    self.journal.drop_files(record)
            blended = self._log_blend(scheduler, blend) if blend and weights else None
            found = summary.findings(scheduler, self.experiment.complete, winner.result, blended, self.defaults)
            best, metrics = found["best"], summary.evaluation_metrics(found["evaluation"])
            if scheduler.spec.is_for_lists:
                best["run_id"] = self._log_list_winner(best, winner)
            scores = {f"osdl.{name}": str(best[name]) for name in _VERSION_TAGS if name in best}
            tags = {**self.experiment.tags, **scores, KIND: "winner"}
            registering = partial(
                register_winner, self.experiment, winner.model, best["run_id"], tags, edition=self.edition
            )
            best |= registering(metrics=metrics)
            if model_name:
                registering(model_name=model_name)
            return found

        return self.uploads.call(register_now, urgent=True)

    def _log_list_winner(self, best: Mapping[str, Any], stage: FinalStage) -> str:
        """It has learned from more than its trial, so its test figures need a run of their own."""
        assert stage.result
        compared = stage.result.get("sequence", {})
        content = RunContent(
            kind="winner",
            key=stage.job.key,
            name=f"winner: {best['trial']}",
            params={**best["params"], **self._data_params},
            metrics=[("val_ndcg", best["val_ndcg"], 0), *((f"sequence/{x}", float(y), 0) for x, y in compared.items())],
            tags={"osdl.trial": best["run_id"]},
        )
        return self.experiment.log(content)

    def _log_blend(self, scheduler: Scheduler, stage: FinalStage) -> dict[str, Any]:
        assert stage.result
        blend, params = stage.result, {"data_fingerprint": self.manifest.fingerprint}
        for place, (key, weight) in enumerate(blend["weights"].items(), 1):
            params |= {f"member_{place}": trial_name(scheduler.settings[key]), f"weight_{place}": f"{weight:.4f}"}
        content = RunContent(
            kind="blend",
            key=stage.job.key,
            name=summary.blend_name(blend),
            params=params,
            metrics=[(name, value, 0) for name, value in blend["metrics"].items()],
            tags={"osdl.members": ",".join(self.experiment.complete[key] for key in blend["weights"])},
            files={MODEL_FILE: stage.model},
        )
        return {**blend, "run_id": self.experiment.log(content)}

    def drain(self) -> None:
        self.uploads.call(self.experiment.drop_strays)

    def log_summary(self, result: Mapping[str, Any]) -> None:
        self.uploads.call(lambda: self.experiment.log(summary.summary_run(result, stage_key("summary", self.edition))))

    def register_refit(self, stage: FinalStage, model_name: str | None) -> dict[str, str]:
        def register_now() -> dict[str, str]:
            experiment, params = self.experiment, {"ratings": self.manifest.ratings, **self._data_params}
            run_id = experiment.log(
                RunContent(
                    kind="refit", key=stage.job.key, name=f"refit on all {self.manifest.feedback}", params=params
                )
            )
            for name in filter(None, (experiment.name, model_name)):
                tags = {**experiment.tags, KIND: "refit"}
                version = register(experiment.client, stage.model, name, run_id, "refit", tags)
            if damaged_file(experiment.client, experiment.client.get_model_version(name, version).source):
                upload_model(experiment.client, stage.model, run_id)
            return {"model_uri": f"models:/{name}@refit", "version": version, "run_id": run_id}

        return self.uploads.call(register_now)

"""One search, from its first trial to its registered winner: the stages in their order, and the result."""

import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any, cast

from osdl.core.errors import OsdlError
from osdl.distributed.background import in_background
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.ratings.settings import Settings
from osdl.sweep.ranker_trial import RankerTrial
from osdl.sweep.results.recorder import Recorder, stage_key
from osdl.sweep.scheduler import Scheduler
from osdl.sweep.spec import Spec
from osdl.sweep.stages import FinalStage, StagesAtOnce
from osdl.sweep.trial import Record
from osdl.sweep.worker.final import FinalJob, make_blend, make_refit, make_winner
from osdl.sweep.worker.jobs import JobQueue
from osdl.sweep.worker.rankers import make_list_refit, make_list_winner
from osdl.sweep.worker.sequences import best_epoch, compare_rankers, make_sequence_winner, make_with_sequence

COMPARED_LEADERS = 5
MOST_BLEND_CANDIDATES = 12
# Stages to run, and then the winner's and any blend's.
_FinalStages = Generator[JobQueue, None, tuple[FinalStage, FinalStage | None]]


def blend_candidates(scheduler: Scheduler) -> list[Record]:
    """The best trial of each kind, best first. Trials that differ only in their penalties predict much alike."""
    best: dict[tuple[object, ...], Record] = {}
    for record in scheduler.ranking():
        settings = cast(Settings, scheduler.settings[record.key])
        kind = (settings.trainer, settings.structure, settings.centering, settings.ridge > 0, settings.prior_ridge)
        best.setdefault(kind, record)
    return list(best.values())[:MOST_BLEND_CANDIDATES] if len(best) > 1 else scheduler.ranking()[:MOST_BLEND_CANDIDATES]


def refit_stage(spec: Spec, recorder: Recorder, winner_file: str) -> FinalStage:
    make = partial(make_list_refit if spec.is_for_lists else make_refit, winner=winner_file)
    return FinalStage(
        FinalJob(key=stage_key("refit", recorder.edition), inputs=[winner_file], make=make), recorder.journal
    )


class Search:
    """`earlier` is the result from before the sweep was extended, if it had one."""

    def __init__(
        self,
        *,
        scheduler: Scheduler,
        recorder: Recorder,
        earlier: dict[str, Any] | None,
        model_name: str | None,
        say: Callable[[str], None],
    ) -> None:
        self.scheduler, self.recorder, self.earlier = scheduler, recorder, earlier
        self.model_name, self.say = model_name, say
        self.seconds = {"search": 0.0, "final_stages": 0.0}
        self.findings: Future[dict[str, Any]] | None = None
        self.registered_at = 0.0

    def stages(self) -> Iterator[JobQueue]:
        """The winner is registered in the background, while the caller goes on to the refit or ends Ray."""
        scheduler, spec = self.scheduler, self.scheduler.spec
        began = time.monotonic()
        if not scheduler.is_over:
            yield scheduler
            self.seconds["search"] = time.monotonic() - began
        stages = self._stages_for_lists if spec.is_for_lists else self._stages_for_ratings
        winner, blend = yield from stages(self._leaders())
        self.seconds["final_stages"] += sum(each.result["seconds"] for each in (blend, winner) if each and each.result)
        self.findings = in_background(partial(self._register, winner, blend))

    def _stages_for_lists(self, leaders: list[Record]) -> _FinalStages:
        settings = self.scheduler.settings[leaders[0].key]
        if isinstance(settings, SequenceSettings):
            return (yield from self._stages_for_sequences(replace(settings, epochs=best_epoch(leaders[0])), leaders))
        make = partial(make_list_winner, settings=cast(RankerTrial, settings), leaders=leaders)
        news = "Learning the best settings again with the validation part, and evaluating that."
        yield (winner := self._stage("winner", make, [], [], news))
        return winner, None

    def _stages_for_sequences(self, settings: SequenceSettings, leaders: list[Record]) -> _FinalStages:
        """A training keeps only one core busy, so the likely winner is made while the comparison is still open."""
        news = "Setting osdl.fit's ranker beside one that has the best sequence model."
        comparison = self._stage("comparison", partial(compare_rankers, settings=settings), [], [], news)
        news = "Learning such a ranker with the validation part too."
        likely = self._stage("with-sequence", partial(make_with_sequence, settings=settings), [], [], news)
        began = time.monotonic()
        yield StagesAtOnce(comparison, likely)
        self.seconds["final_stages"] = time.monotonic() - began
        assert comparison.result
        model, compared = likely.job.model_file, comparison.result["sequence"]
        make = partial(make_sequence_winner, model=model, compared=compared, leaders=leaders, seed=settings.seed)
        yield (winner := self._stage("winner", make, [], [model], "Evaluating the winner."))
        return winner, None

    def _stages_for_ratings(self, leaders: list[Record]) -> _FinalStages:
        scheduler, spec, blend = self.scheduler, self.scheduler.spec, None
        if spec.blend and len(candidates := blend_candidates(scheduler)) > 1:
            make_it = partial(make_blend, spec=spec, candidates=candidates)
            yield (blend := self._stage("blend", make_it, candidates, [], "Blending the best trials."))
        won = blend if blend and blend.result and blend.result["won"] else None
        members = [scheduler.records[key] for key in won.result["weights"]] if won and won.result else leaders[:1]
        self._reuse_earlier_winner(members)
        blend_file = won.job.model_file if won else None
        make = partial(make_winner, spec=spec, leaders=leaders, members=members, blend=blend_file)
        whole = [record.checkpoint_file for record in members] + ([blend_file] if blend_file else [])
        news = "Fitting the winner's ranker, and evaluating it." if spec.ranking else "Evaluating the winner."
        yield (winner := self._stage("winner", make, [*leaders, *members], whole, news))
        return winner, blend

    def _register(self, winner: FinalStage, blend: FinalStage | None) -> dict[str, Any]:
        found = self.recorder.register_winner(self.scheduler, winner, blend, self.model_name)
        self.registered_at = time.monotonic()
        return found

    def _leaders(self) -> list[Record]:
        if ranking := self.scheduler.ranking():
            return ranking[:COMPARED_LEADERS]
        records = self.scheduler.records
        first = next(record.error for record in records.values() if record.error).splitlines()[0]
        raise OsdlError(
            f"None of the {len(records)} trials finished. The first error was: {first} "
            "Fix that, and run the sweep under another --name."
        )

    def _stage(self, name: str, make: Any, trials: list[Record], files: list[str], news: str) -> FinalStage:
        inputs = [*(record.artifact_file for record in trials), *files]
        stage = FinalStage(
            FinalJob(key=stage_key(name, self.recorder.edition), inputs=inputs, make=make), self.recorder.journal
        )
        if not stage.is_over:
            self.say(news)
            self.recorder.recover_artifacts(trials)
        return stage

    def _reuse_earlier_winner(self, members: list[Record]) -> None:
        """Its registered model serves as its checkpoint, which saves training it again."""
        for record in members:
            is_winner = self.earlier and self.earlier["best"]["run_id"] == self.recorder.experiment.complete.get(
                record.key
            )
            if self.earlier and is_winner and not (self.recorder.journal.files / record.checkpoint_file).exists():
                self.recorder.recover_winner(self.earlier, record.checkpoint_file)

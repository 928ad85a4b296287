"""A whole sweep, from spec and data to a registered winner. Running it again goes on from wherever it stopped."""

import os
import re
import tempfile
import threading
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from osdl.core.checks import whole_number
from osdl.core.errors import OsdlError
from osdl.core.system.threads import usable_cores, usable_memory
from osdl.core.tables.given_features import GivenFeatures
from osdl.data.readers import ReadOptions
from osdl.data.shards import Manifest, read_manifest
from osdl.data.sources import prepare
from osdl.data.splitting import SplitOptions
from osdl.distributed.connection import is_ray_running
from osdl.distributed.isolation import run_apart
from osdl.sweep import cost
from osdl.sweep.coordinator import coordinate, dataset_for
from osdl.sweep.fallback import usable_spec
from osdl.sweep.interrupts import Interrupts
from osdl.sweep.progress import sayer
from osdl.sweep.request import Request
from osdl.sweep.results.display import SweepResult
from osdl.sweep.samplers import sampler_for
from osdl.sweep.spec import Spec, load_spec
from osdl.tracking.experiment import artifact_uri
from osdl.tracking.registry import check_model_name
from osdl.tracking.workspace import Workspace

SpecSource = str | os.PathLike[str] | Mapping[str, Any] | Spec
DEFAULT_WAIT_SECONDS = 60.0
_WORKERS_SHARE_OF_MEMORY = 0.7  # Ray keeps the rest for its object store


def default_name(manifest: Manifest, spec: Spec) -> str:
    return re.sub(r"[^\w.+-]+", "-", f"{manifest.name}-{spec.name}")[:100].strip(".+-")


def _changed(options: Any, **others: Any) -> Any:
    return replace(options, **{name: value for name, value in others.items() if value is not None})


def _split_options(split: str | SplitOptions | None, **others: Any) -> SplitOptions:
    return _changed(split if isinstance(split, SplitOptions) else SplitOptions(method=split), **others)


def check_names(name: str | None, model: str | None) -> None:
    if name is not None:
        check_model_name(name, of="sweep")
    if model is not None:
        check_model_name(model)


def _checked_workers(workers: int | None) -> int | None:
    return None if workers is None else whole_number("workers", workers, 1)


def _checked_callbacks(callbacks: Iterable[Any] | None) -> tuple[Any, ...]:
    given = tuple(callbacks) if isinstance(callbacks, Iterable) else () if callbacks is None else (callbacks,)
    for each in given:
        from ray.tune import Callback

        if not isinstance(each, Callback):
            raise OsdlError(f"{each!r} is not a Tune callback. Give a list of instances of ray.tune.Callback.")
    return given


def plan_sweep(
    spec: SpecSource = "quick",
    data: Any = None,
    *,
    name: str | None = None,
    model: str | None = None,
    split: str | SplitOptions | None = None,
    options: ReadOptions | None = None,
    quiet: bool = False,
    workers: int | None = None,
    items: Any = None,
    users: Any = None,
    item_kinds: dict[str, str] | str | None = None,
    user_kinds: dict[str, str] | str | None = None,
) -> dict[str, Any]:
    """The size of a sweep, and what it is likely to need on this machine. It starts nothing and leaves nothing behind.

    Args:
        spec: As for `run_sweep`.
        data: As for `run_sweep`.
        name: As for `run_sweep`. It is only checked.
        model: As for `run_sweep`. It is only checked.
        split: As for `run_sweep`.
        options: As for `run_sweep`.
        quiet: Print nothing.
        workers: As for `run_sweep`.
        items: As for `run_sweep`.
        users: As for `run_sweep`.
        item_kinds: As for `run_sweep`.
        user_kinds: As for `run_sweep`.

    Returns:
        A dict with these keys.

        name: The sweep's name.
        dataset: The data set's name.
        trials: How many dictionaries, rankers or sequence models are trained.
        configurations: The trials times the corrections that each is scored with.
        cores: How many cores this process may use.
        workers: How many workers those cores and the machine's memory allow.
        estimated_seconds: The likely time, from a short probe or, for lists, from the size of the data.
        estimated_memory_bytes: The likely memory of all processes together.
        estimated_worker_memory_bytes: That of one worker.
        estimated_disk_bytes: The most that the workspace is likely to grow by.
        warnings: Sentences about anything odd in the ratings.
    """
    spec, features = load_spec(spec), GivenFeatures(items, users, item_kinds, user_kinds)
    check_names(name, model)
    workers = _checked_workers(workers)
    with tempfile.TemporaryDirectory(prefix="osdl-plan-") as folder:
        location = prepare(
            data,
            Path(folder),
            seed=spec.seed,
            options=options,
            split=_split_options(split),
            say=sayer(quiet),
            facts=features,
        )
        manifest = read_manifest(location)
        spec = usable_spec(spec, location, manifest, sayer(quiet))
        splits = dataset_for(spec, location).splits
        shards = sum(file.stat().st_size for file in Path(folder).rglob("*.parquet"))
    sampler, size, cores = sampler_for(spec, splits), cost.Size.of(splits), usable_cores()
    trials = list(islice(cycle(sampler.propose([])), sampler.expected_trials))  # later generations are like the first
    each = cost.worker_memory(spec, trials, size)
    in_memory = int(_WORKERS_SHARE_OF_MEMORY * usable_memory() / each)
    workers = max(1, min(cores, workers or cores, len(trials), in_memory))
    return {
        "name": name or default_name(manifest, spec),
        "dataset": manifest.name,
        "trials": len(trials),
        "configurations": len(trials) * spec.configurations_per_trial,
        "cores": cores,
        "workers": workers,
        "estimated_seconds": round(cost.estimate_seconds(spec, trials, splits, workers)),
        "estimated_memory_bytes": cost.sweep_memory(each, workers, size),
        "estimated_worker_memory_bytes": each,
        "estimated_disk_bytes": shards + cost.sweep_disk(spec, trials, size),
        "warnings": cost.data_warnings(splits),
    }


def run_sweep(
    spec: SpecSource = "quick",
    data: Any = None,
    *,
    name: str | None = None,
    workspace: str | os.PathLike[str] | None = None,
    address: str | None = None,
    tracking_uri: str | None = None,
    refit: bool = False,
    model: str | None = None,
    extend: bool = False,
    split: str | SplitOptions | None = None,
    fractions: Any = None,
    test: Any = None,
    validation: Any = None,
    wait: float = DEFAULT_WAIT_SECONDS,
    options: ReadOptions | None = None,
    quiet: bool = False,
    callbacks: Iterable[Any] | None = None,
    workers: int | None = None,
    artifacts: str | os.PathLike[str] | None = None,
    items: Any = None,
    users: Any = None,
    item_kinds: dict[str, str] | str | None = None,
    user_kinds: dict[str, str] | str | None = None,
    feedback: str | None = None,
    weight_column: str | None = None,
    event_column: str | None = None,
    event_weights: dict[Any, float] | str | None = None,
    target: Any = None,
    session_column: str | None = None,
    event_id_column: str | None = None,
    context_columns: Any = None,
) -> dict[str, Any]:
    """Search for the best model on Ray Tune, record every trial in MLflow, and register the winner.

    The same call resumes a sweep that was stopped, and returns the result of one that has finished.

    Args:
        spec: What to search: a preset (`quick`, `best`, `paper` or `sequence`), a YAML file, or a dict with its keys.
        data: Ratings or a log of events: a pandas, Polars or Arrow frame, a file or a list of files, shards, `jester`,
            `demo` or `demo-log`. On a log, all presets but `paper` search for the best lists.
        name: Names the experiment and the registered model. By default it joins the data's name and the spec's.
        workspace: The folder for MLflow's database, the shards and the sweep's progress.
        address: A running Ray cluster, as `auto` or `HOST:PORT`. Without one, Ray is started on this machine.
        tracking_uri: An MLflow other than the workspace's.
        refit: Also train the winner on all ratings, as `models:/NAME@refit`.
        model: Also register the winner as the next version of this name, and move its `@best` and `@previous`.
        extend: Let the spec be wider than it was under this name, and train only the new trials.
        split: How to hold ratings out: `random`, `time` or `user-time`, or a `SplitOptions`.
        fractions: The shares of training, validation and test, such as `(80, 10, 10)`.
        test: Test ratings of your own, as a file or a frame.
        validation: Validation ratings of your own, to go with `test`.
        wait: How many seconds to wait for a cluster that has no usable CPU, and is starting no node.
        options: A `ReadOptions`, which says how to read the ratings.
        quiet: Print no progress.
        callbacks: Ray Tune callbacks, such as its loggers. They run in this process.
        workers: The most CPUs that the sweep takes at once, with a worker on each. By default it takes all.
        artifacts: Where MLflow keeps this sweep's models and tables: a folder, or a URI such as `s3://BUCKET/PATH`.
        items: Item features, as for `osdl.fit`. Every trial learns from them, and the winner holds them.
        users: User features, in the same way.
        item_kinds: How to read some columns of `items`, as for `osdl.fit`.
        user_kinds: The same for `users`.
        feedback: As for `osdl.fit`. This and the next three may also be given in `options`.
        weight_column: As for `osdl.fit`.
        event_column: As for `osdl.fit`.
        event_weights: As for `osdl.fit`.
        target: The kinds of event that every trial predicts and is measured on, as for `osdl.fit`.
        session_column: As for `osdl.fit`. This and the next two may also be given in `options`.
        event_id_column: As for `osdl.fit`.
        context_columns: As for `osdl.fit`.

    Returns:
        What `osdl sweep --json` prints: a dict of plain values, which a notebook shows as tables.

        name: The sweep's name.
        best: The winner: its `model_uri`, `version`, `run_id`, `trial` (a label), `params`, `val_rmse`, `val_mae`,
            `test_rmse`, `test_mae` and `test_gap`. A blend has the `params` of its heaviest member. In a search for
            lists, `val_ndcg` and `test_ndcg` take the place of the errors.
        leaderboard: The ten best single trials, in the same form. Of the first five, `test_gap` is the test figure
            less that of the first, followed by the ends of its 95% interval.
        blend: Only if trials were blended: its `run_id`, its errors, its `members` with their weights, and whether
            it `won`.
        sequence: Only after a search for a sequence model: whether the winner `kept` it, for how many `epochs`, the
            ranker's `val_ndcg` with it and `plain_val_ndcg` without, and the `standard_error` of their difference.
        evaluation: The winner's measures on the test ratings, as `osdl.evaluate` gives them.
        baselines: The errors of the `bias` and `item_mean` baselines or, in a search for lists, each baseline's
            `test_ndcg`.
        beats_bias_baseline: Whether the winner does so on the validation ratings. A search for lists lacks it.
        refit: Only after `refit`: that model's `model_uri`, `version` and `run_id`.
        metric: What ranked the trials, `rmse`, `mae` or `ndcg`.
        trials: How many trials there were.
        configurations: The trials times the corrections that each was scored with.
        stopped_early: How many trials were stopped at a rung.
        failed: How many trials raised an error or diverged.
        diverged: How many of those diverged.
        errors: Up to three of their messages.
        warnings: Sentences about anything odd in the ratings.
        legs: How many segments of trials the workers ran.
        coding_share: The work done, as a share of what it would be with no early stopping. A search for lists
            lacks it.
        seconds: The `total` time, the time `until_winner` was registered, that of the `search` and of the
            `final_stages`, and the trials' processor time as `work`.
        edition: How many times the sweep has been extended.
        dataset: The data set's name.
        fingerprint: A digest of the ratings, their split and any features.
        synthetic: Whether the ratings were generated.
        experiment_id: The MLflow experiment.
        tracking_uri: Where MLflow is, without any password.
        workspace: The workspace's path.
        tune_experiments: The folders that `ray.tune.ExperimentAnalysis` opens: one, and another for each resumption.
    """
    began, spec, say = time.monotonic(), load_spec(spec), sayer(quiet)
    has_other_threads = threading.active_count() > 1
    check_names(name, model)
    workers, callbacks = _checked_workers(workers), _checked_callbacks(callbacks)
    artifacts = None if artifacts is None else artifact_uri(artifacts)
    split = _split_options(split, fractions=fractions, test=test, validation=validation, target=target)
    features = GivenFeatures(items, users, item_kinds, user_kinds)
    of_events = {"weight_column": weight_column, "event_column": event_column, "event_weights": event_weights}
    details = {"session_column": session_column, "event_id_column": event_id_column, "context_columns": context_columns}
    options = _changed(options or ReadOptions(), feedback=feedback, **of_events, **details)
    home = Workspace(workspace).create()
    with Interrupts():
        location = prepare(data, home.data, seed=spec.seed, options=options, split=split, say=say, facts=features)
    manifest, address = read_manifest(location), address or os.environ.get("RAY_ADDRESS")
    request = Request(
        name=name or default_name(manifest, spec),
        spec=usable_spec(spec, location, manifest, say),
        location=location,
        manifest=manifest,
        workspace=home,
        tracking_uri=tracking_uri or os.environ.get("MLFLOW_TRACKING_URI") or home.tracking_uri,
        address=None if address == "local" else address,
        wait=wait,
        refit=refit,
        extend=extend,
        model_name=model,
        quiet=quiet,
        began=began,
        workers=workers,
        artifacts=artifacts,
        callbacks=callbacks,
    )
    is_apart = has_other_threads and not (callbacks or is_ray_running())
    return SweepResult(run_apart(coordinate, request) if is_apart else coordinate(request))

"""What a trial looks like in MLflow."""

from math import log2
from typing import Any

from osdl.model.storage import MODEL_FILE
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.ratings.settings import Settings
from osdl.sweep.journal import Journal
from osdl.sweep.objective import NDCG
from osdl.sweep.ranker_trial import RankerTrial
from osdl.sweep.trial import DIVERGED, FAILED, TRAINED, Record, TrialSettings
from osdl.tracking.runs import KEY, RunContent

TABLE_FILE = "corrections.csv"
DEFAULTS_NAME = "the settings of osdl.fit"
HEADLINE = ("val_rmse", "val_mae", "test_rmse", "test_mae", "val_ndcg", "test_ndcg")
_SEQUENCE_NAMES = ("width", "layers", "dropout", "rate", "negatives")


def as_written(number: float) -> str:
    """Small powers of two as the paper writes them."""
    return f"2^{log2(number):.0f}" if 0 < number < 1 and log2(number).is_integer() else f"{number:g}"


def trial_params(settings: TrialSettings, record: Record) -> dict[str, Any]:
    if not isinstance(settings, Settings):
        return settings.params
    structure = settings.structure
    sizes = {name: size for name, size in structure.to_dict().items() if isinstance(size, int)}
    described = {
        "structure": structure.label,
        "structure_kind": structure.kind,
        **sizes,
        "atoms": structure.atoms,
    }
    return {**vars(settings), **described, "log2_kappa": round(log2(settings.kappa), 3), **record.correction}


def trial_name(settings: TrialSettings, defaults: RankerTrial | None = None) -> str:
    """A ranker is named by how it differs from `defaults`."""
    if isinstance(settings, RankerTrial):
        changes = [f"{name}={x}" for name, x in settings.params.items() if defaults and x != defaults.params[name]]
        return " ".join(changes) or DEFAULTS_NAME
    if isinstance(settings, SequenceSettings):
        changed = [x for x in ("weight_decay", "epochs") if settings.params[x] != getattr(SequenceSettings, x)]
        sizes = " ".join(f"{name}={settings.params[name]}" for name in (*_SEQUENCE_NAMES, *changed))
        return sizes + f" {settings.structure} κ={as_written(settings.kappa)}" * (settings.kappa > 0)
    parts, usual = [settings.structure.label, f"κ={as_written(settings.kappa)}"], Settings()
    if settings.trainer == usual.trainer:
        parts.append(f"ρ={as_written(settings.rho)} R={settings.batch_size}")
        optional = ["centering", "ridge", "passes", "eta"]
    else:
        parts.insert(0, settings.trainer)
        optional = ["prior_ridge", "passes", "eta"]
    extras = [name for name in optional if getattr(settings, name) != getattr(usual, name)]
    return " ".join([*parts, *(f"{name}={getattr(settings, name)}" for name in extras)])


def trial_run(
    settings: TrialSettings, record: Record, journal: Journal, data: dict[str, str], defaults: RankerTrial | None = None
) -> RunContent:
    """Figures on the fixed sample of users end in `_sample`, and their step says how far the training had come.

    `data` has the params that describe the data set.
    """
    failed = record.state in (DIVERGED, FAILED)
    visits = int(record.curve[-1]["visits"]) if record.curve else 0
    metrics = [
        (f"{name}_sample", point[name], int(point["visits"]))
        for point in record.curve
        for name in HEADLINE
        if name in point
    ]
    metrics += [("train_loss", x["train_loss"], int(x["visits"])) for x in record.curve if "train_loss" in x]
    totals = {"seconds": record.seconds}
    if isinstance(settings, Settings):
        metrics += [("judged_val_error", point["judged"], int(point["visits"])) for point in record.curve]
        totals |= {"users_trained": visits, "users_coded": record.coded_users}
    metrics += [(name, value, visits) for name, value in (totals | ({} if failed else record.metrics)).items()]
    tags = {"osdl.state": record.state, "osdl.hosts": ",".join(record.hosts)}
    files: dict[str, Any] = {}
    if journal.has_files(record):
        files = {MODEL_FILE: journal.files / record.artifact_file}
        files |= {TABLE_FILE: journal.files / record.table_file} if record.correction else {}
    if failed:
        tags["osdl.error"], files["error.txt"] = record.error.splitlines()[0][:1000], record.error.encode()
    params = {**trial_params(settings, record), **data}
    return RunContent(
        kind="trial",
        key=record.key,
        name=trial_name(settings, defaults),
        params=params,
        metrics=metrics,
        tags=tags,
        files=files,
        started=record.started,
        seconds=record.seconds,
        failed=failed,
    )


def record_of_run(client: Any, run: Any, objective: str) -> Record:
    """The reverse of `trial_run`, for a trial whose journal is gone. A run does not say how many segments it took."""
    tags, params, metrics = run.data.tags, run.data.params, run.data.metrics
    curve: dict[int, dict[str, float]] = {}
    for logged, name in (("judged_val_error", "judged"), (f"{objective}_sample", objective)):
        for point in client.get_metric_history(run.info.run_id, logged):
            curve.setdefault(point.step, {"visits": point.step})[name] = point.value
    if objective == f"val_{NDCG}":  # lists are judged on the sample, and on all users at the end
        for visits, point in curve.items():
            is_end = tags["osdl.state"] == TRAINED and visits == max(curve)
            point["judged"] = -(metrics[objective] if is_end else point[objective])
    numbers = {name: float(params[name]) for name in ("beta", "gamma0", "gamma1") if name in params}
    return Record(
        key=tags[KEY],
        state=tags["osdl.state"],
        curve=[curve[visits] for visits in sorted(curve)],
        metrics={name: metrics[name] for name in HEADLINE if name in metrics},
        correction={"scheme": params["scheme"], **numbers} if "scheme" in params else {},
        tried_learned="learned/val_rmse" in metrics,
        seconds=metrics["seconds"],
        coded_users=int(metrics.get("users_coded", max(curve, default=0))),
        error=tags.get("osdl.error", ""),
    )

"""What a trial looks like in MLflow."""

from math import log2
from typing import Any

from osdl.model.settings import Settings
from osdl.model.storage import MODEL_FILE, read_state, state_to_bytes
from osdl.sweep.trial import DIVERGED, FAILED, Outcome, Record
from osdl.tracking.experiment import RunContent

TABLE_FILE = "corrections.csv"
_CURVE_METRICS = ("val_rmse", "val_mae", "test_rmse", "test_mae")


def as_written(number: float) -> str:
    """Small powers of two as the paper writes them."""
    return f"2^{log2(number):.0f}" if 0 < number < 1 and log2(number).is_integer() else f"{number:g}"


def trial_params(settings: Settings, record: Record) -> dict[str, Any]:
    structure = settings.structure
    sizes = {name: size for name, size in structure.to_dict().items() if isinstance(size, int)}
    described = {
        "structure": structure.label,
        "structure_kind": structure.kind,
        **sizes,
        "atoms": structure.atoms,
    }
    return {**vars(settings), **described, "log2_kappa": round(log2(settings.kappa), 3), **record.correction}


def trial_name(settings: Settings) -> str:
    parts = [
        settings.structure.label,
        f"κ={as_written(settings.kappa)} ρ={as_written(settings.rho)} R={settings.batch_size}",
    ]
    usual = Settings()
    extras = [
        name for name in ("centering", "ridge", "passes", "eta") if getattr(settings, name) != getattr(usual, name)
    ]
    return " ".join([*parts, *(f"{name}={getattr(settings, name)}" for name in extras)])


def trial_run(settings: Settings, outcome: Outcome, fingerprint: str) -> RunContent:
    """Errors on the fixed sample of users end in `_sample`, and their step is the number of users trained on."""
    record, failed = outcome.record, outcome.record.state in (DIVERGED, FAILED)
    visits = int(record.curve[-1]["visits"]) if record.curve else 0
    metrics = [
        (f"{name}_sample", point[name], int(point["visits"]))
        for point in record.curve
        for name in _CURVE_METRICS
        if name in point
    ]
    metrics += [("judged_val_error", point["judged"], int(point["visits"])) for point in record.curve]
    totals = {"users_trained": visits, "users_coded": record.coded_users, "seconds": record.seconds}
    metrics += [(name, value, visits) for name, value in (totals | ({} if failed else record.metrics)).items()]
    tags = {"osdl.state": record.state, "osdl.hosts": ",".join(record.hosts)}
    files = {}
    if outcome.model:
        files = {
            MODEL_FILE: state_to_bytes(read_state(outcome.model).for_prediction_only()),
            TABLE_FILE: outcome.table.encode(),
        }
    if failed:
        tags["osdl.error"], files["error.txt"] = record.error.splitlines()[0][:1000], record.error.encode()
    params = {**trial_params(settings, record), "data_fingerprint": fingerprint}
    return RunContent(
        kind="trial",
        key=record.key,
        name=trial_name(settings),
        params=params,
        metrics=metrics,
        tags=tags,
        files=files,
        started=record.started,
        seconds=record.seconds,
        failed=failed,
    )

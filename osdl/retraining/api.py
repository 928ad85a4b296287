"""`osdl.retrain`."""

import os
import time
from dataclasses import dataclass, replace
from typing import Any

from osdl.core.checks import number
from osdl.core.errors import OsdlError
from osdl.core.system.progress import Steps, progress_bar
from osdl.core.tables.given_features import GivenFeatures
from osdl.data.readers import ReadOptions
from osdl.data.readers.sources.given import is_path, several
from osdl.model.estimator import OSDL
from osdl.retraining import comparison
from osdl.retraining.checks import check_data, check_lists
from osdl.retraining.inputs import Inputs
from osdl.retraining.outcome import Production
from osdl.retraining.stored import Stored
from osdl.tracking.faults import redact
from osdl.tracking.fitted_models import FitRecord, metrics_of
from osdl.tracking.opening import open_model
from osdl.tracking.registry import NoSuchModelError, check_model_name


def retrain(
    name: str,
    data: Any = None,
    *,
    events: str | os.PathLike[str] | None = None,
    like: OSDL | str | os.PathLike[str] | None = None,
    items: Any = None,
    users: Any = None,
    item_kinds: dict[str, str] | str | None = None,
    user_kinds: dict[str, str] | str | None = None,
    tolerance: float = 0.0,
    force: bool = False,
    progress: bool | None = None,
    tracking_uri: str | None = None,
    workspace: str | os.PathLike[str] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Fit `models:/NAME@best` again on all the data, and promote the result unless something is wrong with it.

    The new model has the old one's columns, weights, target, features, stored rules, seed and settings. The old one
    stays if the data cannot be read or lacks much of what it learned, if a new fit is worse on rows that neither has
    learned from, or if the new model's lists fail. Nothing changes before the last step, so it is safe to stop it.

    Args:
        name: The name that production loads.
        data: All the ratings or events, old and new: a frame, a file, a folder, shards, or a list of files.
        events: The path or URL of a server's event store. Its events join `data`, and one that is in both counts
            once. Its changes of features are kept, and its erased users are left out.
        like: A model, file or URI whose columns and settings to use in place of the old model's, such as a sweep's
            winner. With it, `name` may be new.
        items: Newer item features, as for `add_items`. The old model's are kept where this says nothing.
        users: The same for user features.
        item_kinds: As in `fit`.
        user_kinds: As in `fit`.
        tolerance: How much less nDCG, or more RMSE, counts as no worse. A difference that may be chance always does.
        force: Promote with no comparison, however little the data or the lists have of the old model's.
        progress: Whether to show a progress bar. By default it shows in a terminal or a notebook.
        tracking_uri: Where MLflow is, as for `load`.
        workspace: The workspace that holds MLflow's database, as for `load`.
        **options: The fields of `ReadOptions`, where a file needs others than the model remembers.

    Returns:
        A dictionary with these keys.

        - `promoted`: whether there is a new model in production.
        - `outcome`: "promoted", "kept", or "unchanged" if the fit gave the very model that is in production.
        - `reason`: why, in a sentence or two.
        - `model_uri`, `version`: `models:/NAME@best`, and the number of the version that it now names.
        - `run_id`: the MLflow run that records all this, in the experiment `NAME (promoted)`.
        - `comparison`: what `compare_models` gave for the new fit against the old model, or None if there was none.
    """
    began, reading = time.time(), ReadOptions.from_keywords(options)
    given, tolerance = GivenFeatures(items, users, item_kinds, user_kinds), number("tolerance", tolerance, at_least=0)
    check_model_name(name)
    if data is None and events is None:
        raise OsdlError("There is nothing to learn from. Give data (--data), events (--events), or both.")
    production = Production.of(name, tracking_uri, workspace)
    if not (old := production.model()) and like is None:
        raise NoSuchModelError(
            f"There is no models:/{name}@best to fit again. Promote a model first, with `osdl promote FILE {name}`, "
            "or say where it is with --workspace or --tracking-uri."
        )
    like = like if like is None or isinstance(like, OSDL) else open_model(like, tracking_uri, workspace)
    _check_models(old, like, needs_store=events is None and not force)
    stored = None if events is None else Stored.read(events)
    try:
        with progress_bar(4, progress) as steps:
            with steps.one("Reading"):
                inputs = Inputs.read(old, like, data, stored, given, reading)
            verdict = _verdict(replace(inputs, old=None) if force else inputs, tolerance, steps)
    except OsdlError as error:
        if not old:
            raise
        verdict = _Verdict(None, str(error))
    record = _record(production, data, stored, verdict, began)
    if verdict.model:
        return production.promote(verdict.model, record, verdict.reason, force=force) | {"comparison": verdict.figures}
    return production.keep(record, verdict.reason) | {"comparison": verdict.figures}


def _check_models(old: OSDL | None, like: OSDL | None, *, needs_store: bool) -> None:
    if like:
        like.state_.check_can_change()
    if old and like and old.feedback_ != like.feedback_:
        raise OsdlError(
            f"The model in production learned from {old.feedback_}, and the new one would from {like.feedback_}, so "
            "they cannot be compared. Use `osdl promote` for such a change."
        )
    if old and old.state_.schema.store_id and needs_store:
        raise OsdlError(
            "The model in production has learned from an event store. Give it as events (--events), or its events "
            "would be lost and its erased users could come back. To do without it, pass force=True (--force)."
        )


@dataclass(frozen=True)
class _Verdict:
    """The model to promote, or None if the old one should stay, and why. `figures` are those of any comparison."""

    model: OSDL | None
    reason: str
    figures: dict[str, Any] | None = None


def _verdict(inputs: Inputs, tolerance: float, steps: Steps) -> _Verdict:
    """Check the data, compare, fit on everything, and try that model. A check that fails raises an OsdlError."""
    old, figures, reason = inputs.old, None, "It was not compared with another model."
    with steps.one("Comparing"):
        if old:
            check_data(old, inputs.rows, inputs.only_stored)
            figures = comparison.compared(old, inputs)
            reason = comparison.described(figures, old.feedback.kind)
    if figures and (worse := comparison.objections(figures, tolerance)):
        return _Verdict(None, f"A new fit has a worse {' and '.join(worse)}, beyond chance. {reason}", figures)
    with steps.one("Learning from everything"):
        new = inputs.fitted(inputs.rows)
    with steps.one("Trying it out"):
        check_lists(new, old)
    return _Verdict(OSDL.from_state(new), reason, figures)


def _record(production: Production, data: Any, stored: Stored | None, verdict: _Verdict, began: float) -> FitRecord:
    sources = [] if data is None else several(data)
    names = [redact(os.fspath(each)) if is_path(each) else "a frame" for each in sources]
    params: dict[str, Any] = {"data": ", ".join(names)[:2000], "old_version": production.source}
    params |= {"events": stored.name, "store_position": stored.position} if stored else {}
    metrics: dict[str, float] = {}
    if figures := verdict.figures:
        metrics = metrics_of(figures["model"], "new") | metrics_of(figures["other"], "old")
        metrics |= {"compared_rows": figures["ratings"], "compared_users": figures["model"]["users"]}
    return FitRecord(
        kind="retrain",
        name=f"retraining of version {production.source}" if production.source else "first training",
        source=" and ".join(filter(None, (params["data"], params.get("events")))),
        params={name: value for name, value in params.items() if value},
        metrics=metrics,
        started=began,
        seconds=time.time() - began,
    )

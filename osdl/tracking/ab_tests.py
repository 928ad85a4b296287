"""Recording the result of an A/B test as a run."""

import math
import os
import re
import uuid
from collections.abc import Iterator

from osdl.evaluation.experiment import text
from osdl.evaluation.experiment.periods import time_label
from osdl.evaluation.experiment.rates import Comparison
from osdl.evaluation.experiment.result import ARMS, Experiment
from osdl.tracking import views
from osdl.tracking.client import connected
from osdl.tracking.fitted_models import experiment_named, writable_store
from osdl.tracking.runs import RunContent, fill_run, start_run

# No sweep's name has a space. There is no slash, which MLflow's UI takes for a folder.
EXPERIMENT, PAGE = "AB tests", "experiment.html"


def log_ab_test(
    result: Experiment, store_name: str, page: str, tracking_uri: str | None, workspace: str | os.PathLike[str] | None
) -> str:
    """Add a run with the figures and the HTML `page`, and return its id."""
    control, challenger = map(text.versions_text, result.versions)
    params = {
        "events": store_name,
        "control": control,
        "challenger": challenger,
        "share": result.period.share,
        "primary_measure": text.measure_label(result.primary),
        "first_list": time_label(result.first),
        "last_list": time_label(result.last),
        "within_hours": f"{result.within / 3600:g}",
        "page": result.page or "all",
    }
    metrics = [each for each in _metrics(result) if math.isfinite(each[1])]
    name = f"{text.title(result)}: {challenger} against {control}"
    description = "\n\n".join(map(views.plain, [text.verdict(result), *text.notes(result)]))
    tags = {views.OUTCOME: _outcome(result), views.DESCRIPTION: description}
    content = RunContent("experiment", uuid.uuid4().hex, name, params, metrics, tags, files={PAGE: page.encode()})
    uri, artifacts = writable_store(tracking_uri, workspace)
    with connected(uri) as client:
        experiment_id = experiment_named(client, EXPERIMENT, artifacts, views.tags_of_ab_tests())
        fill_run(client, run := start_run(client, experiment_id, content), content)
    return run.info.run_id


def _outcome(result: Experiment) -> str:
    if not result.fits_share:
        return "share mismatch"
    if math.isnan(result.primary.rates.p_value):
        return "too early"
    return f"{result.winner} wins" if result.winner else "no clear difference"


def _metrics(result: Experiment) -> Iterator[tuple[str, float, int]]:
    """The primary measure has a step for each point of the plot, of which the last is the result."""
    for arm, users, lists in zip(ARMS, result.users, result.lists, strict=True):
        yield from ((f"{arm}_users", users, 0), (f"{arm}_lists", lists, 0))
    for index, step in enumerate(result.steps, 1):
        yield from ((name, value, index) for name, value in _figures(step.so_far).items())
    for measure in result.measures[1:]:
        group = re.sub(r"\W+", "_", text.measure_label(measure), flags=re.ASCII)[:200]
        yield from ((f"{group}/{name}", value, 0) for name, value in _figures(measure.rates).items())


def _figures(rates: Comparison) -> dict[str, float]:
    lift = {"lift": rates.lift.value, "lift_low": rates.lift.low, "lift_high": rates.lift.high}
    return {
        "control_rate": rates.control.value,
        "challenger_rate": rates.challenger.value,
        **lift,
        "p_value": rates.p_value,
    }

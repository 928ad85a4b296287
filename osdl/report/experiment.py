"""`osdl.experiment`. It is here because it writes a page."""

import os
import re
from contextlib import suppress
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.checks import number, warn
from osdl.core.errors import OsdlError
from osdl.data.readers.sources.given import is_path
from osdl.evaluation.experiment import text
from osdl.evaluation.experiment.periods import ab_tests, chosen_period
from osdl.evaluation.experiment.result import ARMS, Experiment, run_experiment
from osdl.event_store.database import Sqlite
from osdl.event_store.store import EventStore
from osdl.report.html import check_page_path, write_page
from osdl.tracking.ab_tests import PAGE, log_ab_test


def experiment(
    events: str | os.PathLike[str],
    *,
    target: str | list[str] | None = None,
    test: int | None = None,
    since: Any = None,
    until: Any = None,
    page: str | None = None,
    within_hours: float = 24,
    out: str | os.PathLike[str] | None = None,
    track: bool = True,
    tracking_uri: str | None = None,
    workspace: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Judge an A/B test that `osdl serve --challenger` ran: each arm's rates of events, and whether they differ.

    Args:
        events: The server's event store: a path, or a `postgresql://` URL.
        target: The kinds of event whose rate per list is the primary measure, which alone decides. By default, all.
        test: The number of the test, from 1. A change of version or share starts a new one. By default, the latest.
        since, until: Judge only the lists from one time, and before another. Each is a date or a time, in UTC unless
            it says otherwise, or seconds since 1970. With `since` and no `test`, all tests since then are added up.
        page: Judge only the lists of this route, such as "recommend" or "related".
        within_hours: An event with no `list_id` is credited to the latest list that showed its item to its user or
            session, at most so long before.
        out: A file or a folder in which to write the tables and a plot, as one HTML page.
        track: Whether to record the result and the page as a run in MLflow.
        tracking_uri, workspace: Where that MLflow is, as for `promote`.

    Returns:
        A DataFrame with a row for each measure, the primary one first, and these columns.

        - `measure`, `per`: what is counted, and whether per "list" or per "user".
        - `control`, `challenger`: each arm's rate, in which the heaviest users count less than in full.
        - `lift`: the challenger's rate over the control's, less 1.
        - `control_low`, `control_high`, `lift_low`, and so on: 95% intervals over users, or NaN with too few.
        - `p_value`: the chance of so large a difference between equal arms.
        - `control_count`, `challenger_count`: how many were counted.

        Its `attrs` has `summary`, the text that the command prints, with its `verdict` and its `notes`. `winner` is
        "control" or "challenger" if the arms differ, and otherwise None. `arms` has each arm's `versions`, `users` and
        `lists`, and `fits_share` says whether those users fit the `share`. `tests` has the numbers of the tests that
        were judged. `path` and `run_id` are those of the page and the run, or None.
    """
    if not is_path(events):
        raise OsdlError(f"events must be the path or the URL of an event store, not a {type(events).__name__}.")
    within, kinds = 3600 * number("within_hours", within_hours, above=0), _kinds(target)
    times = _seconds("since", since), _seconds("until", until)
    with EventStore(events) as store:
        check_page_path(out, [store.database.path] if isinstance(store.database, Sqlite) else [], PAGE)
        if not (tests := ab_tests(store)):
            raise OsdlError(
                f"The event store {store.name} has no list of an A/B test. Run one with "
                "`osdl serve MODEL --events STORE --challenger MODEL --share 0.1`."
            )
        result = run_experiment(store, tests, chosen_period(tests, test, *times), kinds, within, page)
    frame = result.to_frame()
    frame.attrs = _about(result) | {"path": None, "run_id": None}
    if out is not None or track:
        from osdl.report.experiment_page import render  # Matplotlib is slow to load

        content = render(result)
        if out is not None:
            frame.attrs["path"] = str(write_page(content, out, PAGE))
        if track:
            try:
                frame.attrs["run_id"] = log_ab_test(result, store.name, content, tracking_uri, workspace)
            except OsdlError as error:  # the result itself is sound, and may have taken long
                warn(f"The result was not recorded in MLflow. {error}")
    return frame


def _about(result: Experiment) -> dict[str, Any]:
    arms = zip(ARMS, result.versions, result.users, result.lists, strict=True)
    return {
        "summary": text.describe_experiment(result),
        "verdict": text.verdict(result),
        "notes": text.notes(result),
        "winner": result.winner,
        "arms": {arm: {"versions": versions, "users": users, "lists": lists} for arm, versions, users, lists in arms},
        "share": result.period.share,
        "fits_share": result.fits_share,
        "tests": [test.number for test in result.period.tests],
    }


def _kinds(target: Any) -> list[str]:
    kinds = [] if target is None else list(target) if isinstance(target, list | tuple) else [target]
    if not all(isinstance(kind, str) and kind for kind in kinds):
        raise OsdlError(f"target must be a kind of event, such as 'buy', or a list of them, not {target!r:.60}.")
    return list(dict.fromkeys(kinds))


def _seconds(name: str, moment: Any) -> float | None:
    if moment is None:
        return None
    # Up to eight digits are a year or a date, as in 20240131.
    if isinstance(moment, Real) or (isinstance(moment, str) and re.fullmatch(r"\d{9,}(\.\d*)?", moment)):
        return number(name, float(moment))
    if isinstance(moment, str | date | np.datetime64):
        with suppress(ValueError):  # which NaT raises too
            return pd.to_datetime(moment, format="ISO8601", utc=True).timestamp()
    raise OsdlError(f"{name} must be a time such as 2024-01-31 or '2024-01-31 18:00', not {moment!r:.60}.")

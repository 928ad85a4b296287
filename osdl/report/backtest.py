"""`osdl.backtest`. It is here because it may write a page, and it loads neither Ray nor MLflow."""

import os
from typing import Any

import pandas as pd

from osdl.core.checks import number, whole_number
from osdl.core.tables.given_features import GivenFeatures
from osdl.data.ingest import listed, with_features_of_shards
from osdl.data.readers.lists import with_features_read
from osdl.data.readers.options import ReadOptions
from osdl.evaluation.backtest.current import list_maker
from osdl.evaluation.backtest.features import UndatedFeatures
from osdl.evaluation.backtest.periods import DatedRows
from osdl.evaluation.backtest.running import Plan, run_backtest
from osdl.evaluation.backtest.text import describe_backtest
from osdl.fitting.parts import options_with_target, target_for
from osdl.report.html import check_page_path, write_page


def backtest(
    data: Any,
    periods: int = 3,
    *,
    days: float | None = None,
    k: int = 10,
    current: Any = None,
    out: str | os.PathLike[str] | None = None,
    max_age: int | None = None,
    max_users: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    ranking: bool = True,
    repeats: bool | str = "auto",
    liked: float | None = None,
    items: Any = None,
    users: Any = None,
    item_kinds: dict[str, str] | str | None = None,
    user_kinds: dict[str, str] | str | None = None,
    target: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit a model at several cuts in time, and measure each on what came after, beside the baselines.

    Each model is that of `fit` on all rows before its period. It is measured on that period as by `evaluate`, and on
    the later ones to show how quickly it goes stale.

    Args:
        data: Events or ratings with times: a pandas, Polars or Arrow frame, a file or a list of files, shards,
            `demo-log` or `demo-shop`.
        periods: How many periods to measure. They follow each other, and the last ends with the data.
        days: The length of a period. By default, each has a tenth of the rows or, if there are over five, an equal
            share of the latest half.
        k: The length of each list.
        current: The lists that you have today, to be measured too. It is a frame or a file with `item`, and any of
            `user`, `rank` and `time` (when the list was made). Or it is a function that takes the rows before a cut
            and a list of users, and returns such a frame.
        out: A file or a folder in which to write the table and a plot, as one HTML page.
        max_age: On how many later periods each model is also measured. By default on all, and with 0 on none.
        max_users: With more users than this in a period, lists are measured on a random sample, as by `evaluate`.
        seed: The seed of the fits, that sample and the bootstrap.
        progress: Whether to show a progress bar. By default it shows in a terminal or a notebook.
        ranking, repeats, liked: As for `fit`. What is left open is settled at each cut, from the rows before it.
        items, users, item_kinds, user_kinds: Features, as for `fit`. A model gets only those of the items and users
            that have a row before its cut.
        target: The kinds of event to predict and to measure on, as for `fit`. By default, that of shards.
        **options: The fields of `ReadOptions`, among which are `fit`'s `feedback`, `scale`, `event_weights` and
            names of columns, such as `session_column`, `event_id_column` and `context_columns`.

    Returns:
        A DataFrame with a row for each period, and these columns.

        - `period`, `start`, `end`: its number from 1, and the times of its first and last rows.
        - `train`, `test`: how many rows came before it, and how many it has.
        - `users`, `new_users`, `ranked_users`: how many users it has, how many of them have no earlier row, and on
          how many the lists were measured.
        - `repeats`, `liked`: as its model settled them. `liked` is there only for ratings.
        - `ndcg`, `recall`, `precision`, `mrr`, `hit_rate`: its model's measures, with `rmse` and `mae` for ratings.
        - `ndcg_low`, `ndcg_high`: a 95% bootstrap interval over users.
        - `ndcg_buy_again`, `ndcg_recent_favourites`, `ndcg_most_liked`, `ndcg_bias`, `ndcg_current`: the nDCG of
          those baselines that suit the data, and of `current`.
        - `ndcg_unchanged_1`, `ndcg_histories_1`, `ndcg_updated_1`, and so on: that of the model from so many periods
          before, as it was fitted, when it is given the users' histories up to the period, and after `partial_fit`
          on all that came between.
        - `rmse_low`, `rmse_high`, `rmse_bias`, `rmse_unchanged_1`, and so on: the same for predicted ratings.

        Its `attrs` has `summary`, the text that the command prints, with its `notes`, the `target` as a list, and
        `figures`. Each of those has a `measure`, a `system`, a `period` (None for all together), a `value` from `low`
        to `high`, and its relative `change` from the fresh model's, from `change_low` to `change_high`.
    """
    periods, read = whole_number("periods", periods, 1), ReadOptions.from_keywords(options)
    numbers: dict[str, Any] = {
        "k": whole_number("k", k, 1),
        "max_age": periods if max_age is None else whole_number("max_age", max_age, 0),
        "max_users": None if max_users is None else whole_number("max_users", max_users, 1),
        "seed": whole_number("seed", seed, 0),
    }
    days, sources = None if days is None else number("days", days, above=0), listed(data)
    check_page_path(out, [*sources, current, items, users], "backtest.html")
    given = with_features_read(GivenFeatures(items, users, item_kinds, user_kinds), read)
    given = with_features_of_shards(given, sources)
    target = target_for(sources, target)
    dated = DatedRows.read(sources, options_with_target(read, target), target)
    edges = dated.edges(periods, days)
    earliest = dated.rows[: edges[0]]
    plan = Plan(
        data=dated,
        edges=edges,
        features=[UndatedFeatures.of(given, role, earliest, dated.names.get(role)) for role in given.tables],
        options={"ranking": ranking, "repeats": repeats, "liked": liked},
        current=None if current is None else list_maker(current, dated.names),
        are_lists_given=not callable(current),
        **numbers,
    )
    result = run_backtest(plan, progress)
    frame = result.to_frame()
    frame.attrs = {"summary": describe_backtest(result), "notes": result.notes, "figures": result.figures}
    frame.attrs["target"] = list(target)
    if out is not None:
        from osdl.report.backtest_page import render  # Matplotlib is slow to load

        frame.attrs["path"] = str(write_page(render(result), out, "backtest.html"))
    return frame

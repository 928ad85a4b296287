"""The pyfunc's lists that are about the items in its input: related items, similar items, re-rankings, audiences."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.ids import factorize_ids
from osdl.core.query import OPTIONS, RERANK_OPTIONS, RULE_OPTIONS
from osdl.model.estimator import OSDL
from osdl.model.inputs.frames import rating_values

_OPTIONS_OF = {
    "related": OPTIONS,
    "similar": RULE_OPTIONS,
    "rerank": RERANK_OPTIONS,
    "audience": ("candidates", "exclude", "offset"),
}
PAGES = ("recommend", *_OPTIONS_OF)
# The input's column of the caller's own scores. It is not "score", which a table of ratings may have for its ratings.
RELEVANCE = "relevance"


def page_lists(
    model: OSDL,
    page: str,
    rows: pd.DataFrame,
    named: Callable[[pd.DataFrame], pd.DataFrame],
    choices: Mapping[str, Any],
) -> pd.DataFrame:
    """A list for each user of `rows`, or each item's similar items or audience. Rows with no user are one visitor's.

    `rows` has the roles' own names, and `named` gives them the model's. A row with a rating is its user's history.
    """
    if unused := [name for name in choices if name in OPTIONS and name not in _OPTIONS_OF[page]]:
        raise OsdlError(f'The parameter {unused[0]} does not go with page="{page}". Leave it out.')
    if not len(rows := rows[rows["item"].notna()]):
        raise OsdlError(f'With page="{page}", the input needs rows with the items that the lists are about.')
    if page == "audience":
        return model.recommend_users(rows["item"], **choices)
    if page == "similar":
        items = factorize_ids(rows["item"])[1]
        return _stacked("similar_to", items, [model.similar_items(item, **choices) for item in items])

    def one_list(user: Any, own: pd.DataFrame) -> pd.DataFrame:
        is_history = ~np.isnan(rating_values(own, "the input")) if "rating" in own else np.zeros(len(own), bool)
        history = named(own[is_history].assign(user="visitor" if user is None else user)) if is_history.any() else None
        own = own[~is_history].drop(columns=["user", "rating"], errors="ignore")
        if page == "rerank":
            scores = own[RELEVANCE] if RELEVANCE in own and own[RELEVANCE].notna().any() else None
            return model.rerank(user, own["item"], scores, history=history, **choices)
        own = own.drop(columns=RELEVANCE, errors="ignore").dropna(axis=1, how="all") if len(own) else own
        has_details = own.shape[1] > 1 and model.feedback_ == "events"
        return model.related_items(named(own) if has_details else own["item"], user=user, history=history, **choices)

    indices, user_ids = factorize_ids(rows["user"]) if "user" in rows else (np.full(len(rows), -1), [])
    groups = [(user_ids[at] if at >= 0 else None, own) for at, own in rows.groupby(indices, sort=False)]
    return _stacked("user", [user for user, _ in groups], [one_list(*each) for each in groups])


def _stacked(name: str, owners: list[Any], lists: list[pd.DataFrame]) -> pd.DataFrame:
    """One frame, whose first column has each row's owner."""
    table = pd.concat(lists, ignore_index=True)
    column = np.array(owners, object).repeat([len(each) for each in lists])
    table.insert(0, name, pd.Series(column, dtype=object))
    return table

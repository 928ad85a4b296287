"""The estimator's audiences: users for items."""

from typing import Any

import pandas as pd

from osdl.model.audiences import top_users
from osdl.model.estimator.base import Fitted


class Audiences(Fitted):
    def recommend_users(
        self, items: Any, n: int = 100, candidates: Any = None, exclude: Any = None, *, offset: int = 0
    ) -> pd.DataFrame:
        """Each item's audience: the users who are likeliest to choose it next or, for ratings, to choose and like it.

        It weighs how likely a user is to come at all, as well as their taste. Users who have had the item are left
        out, unless the model repeats, and so are those who hid it, guests and crawlers.

        Args:
            items: one id, several, or a frame with an item column. An item that has only features is placed by those.
                An unknown one gets the most active users, with a warning.
            n: how many users each item gets, if there are that many.
            candidates: the only users who may be listed, in the same forms as `items`. Users whom the model does not
                know are left out, with a warning.
            exclude: users to keep off the lists.
            offset: how many of the best users to skip, for a later page.

        Returns:
            A frame with a row for each user in each audience.

            item: the item's id.
            user: the user's id.
            score: the user's expected share of the item's next choices, whatever `candidates` and `exclude` are.
                For a model with no ranker, it is the predicted rating, and the order follows that alone.
            rank: the position in the item's audience, from 1.
        """
        return pd.DataFrame(top_users(self.state_, items, n, candidates, exclude, offset), copy=False)

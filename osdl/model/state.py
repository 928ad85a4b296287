"""A fitted model's whole state: the predictor, its ids, and the ratings of the users that it holds."""

from dataclasses import dataclass, replace

import numpy as np

from osdl.core.errors import OsdlError
from osdl.core.ids import Ids
from osdl.core.rows import Rows
from osdl.model.dictionary import Change
from osdl.model.fitting import Scale
from osdl.model.frames import Entries
from osdl.model.predictors.base import Predictor
from osdl.model.settings import CorrectionGrid


@dataclass(frozen=True)
class State:
    predictor: Predictor
    grid: CorrectionGrid
    scale: Scale
    items: Ids
    users: Ids
    ratings: Rows

    def for_prediction_only(self) -> "State":
        """Without users or learning statistics, as a trial's file holds it."""
        predictor = self.predictor.without_statistics()
        return replace(self, predictor=predictor, users=Ids(), ratings=Rows.empty())

    def histories(self, user_ids: list[str], given: Entries | None) -> Rows:
        """A row for each user: their ratings in `given` if they have any there, or else those held."""
        if given is None and not len(self.users):
            raise OsdlError(
                "This is a trial's model, which holds a dictionary but no users. Give the users' ratings with "
                "history= (--history), or load the sweep's winner, models:/NAME@best."
            )
        if given is None:
            return self.ratings.take(self.users.find(user_ids))
        asked = Ids(user_ids)
        rows = given.rows(asked, self.items)
        lacking = rows.counts == 0
        if rows.size and rows.items.min() < 0:
            rows = rows.where(rows.items >= 0)
        if not (lacking.any() and len(self.users)):
            return rows
        return rows.merged(self.ratings.take(np.where(lacking, self.users.find(user_ids), -1)))

    def updated(self, more: Entries) -> "State":
        """After learning from every user in `more`, each with all of their ratings so far."""
        if not self.predictor.dictionary.statistics:
            raise OsdlError(
                "This is a trial's model, which keeps no learning statistics and so cannot be updated. "
                "Update the sweep's winner, models:/NAME@best, or call fit."
            )
        users, items = self.users.extended(more.user_ids), self.items.extended(more.item_ids)
        new = more.rows(users, items)
        ratings = self.ratings.merged(new)
        affected = np.flatnonzero(new.counts)
        before = self.predictor.baseline
        after = before.updated(new.take(affected), ratings.take(affected), len(items), widen=self.scale is None)
        predictor = self.predictor.updated(Change(new=new, ratings=ratings, before=before, after=after))
        return replace(self, predictor=predictor, items=items, users=users, ratings=ratings)

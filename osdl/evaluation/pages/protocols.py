"""For each page: the queries that test rows give, their answers, and the lists of the model and of its peer."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from osdl.core.errors import OsdlError
from osdl.core.histories import Histories
from osdl.core.ids import Ids
from osdl.core.rows import Rows, starts_from
from osdl.core.system.threads import single_threaded_blas
from osdl.evaluation.lists import model_lists
from osdl.evaluation.measures import MODEL, sampled_users
from osdl.evaluation.pages import peers
from osdl.evaluation.targets import relevant_pairs
from osdl.model.audiences import Audiences
from osdl.model.inputs.visits import recent_events, with_recent
from osdl.model.state import State
from osdl.model.store import with_guests
from osdl.ranking.feedback import Feedback
from osdl.ranking.lists.reranking import reranker_scores
from osdl.ranking.ranker import BLOCK_USERS

GIVEN_ITEMS, FEWEST_BUYERS, RANDOM_ITEMS = 3, 10, 50


@dataclass(frozen=True)
class PageLists:
    """The lists of a page and their right answers, with a row for each query that is measured.

    Attributes:
        lists: by system.
        relevant: what each list should hold.
        groups: queries of one group, such as one user's baskets, are resampled together.
        possible: how many queries the test rows give, before any sampling.
        listable: how many items, or users, could be on a list.
    """

    lists: dict[str, np.ndarray]
    relevant: Rows
    groups: np.ndarray
    possible: int
    listable: int


@dataclass(frozen=True, kw_only=True)
class PageTest:
    """A model and its test.

    Attributes:
        rows: a row for each test user, and then one for each guest's session. Unknown items follow the model's.
        users: each row's index among the model's users, or -1.
    """

    state: State
    feedback: Feedback
    rows: Histories
    users: np.ndarray
    k: int
    max_queries: int | None
    seed: int

    @cached_property
    def random(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 20])

    @cached_property
    def own(self) -> Rows:
        return peers.own_items(self.state.store.whole.grown(len(self.state.users)), self.feedback)

    def sampled(self, queries: np.ndarray, listable: int) -> np.ndarray:
        return sampled_users(queries, listable, self.max_queries, self.seed)

    def histories(self, users: np.ndarray) -> Histories:
        return self.state.profiled(self.state.store.take(users), users)

    def new_pairs(self) -> Rows:
        """The liked test pairs that a list could hold: of a known user and a known item that is not barred to them."""
        pairs = relevant_pairs(self.rows, self.feedback)
        is_known = pairs.spread(self.users >= 0) & (pairs.items < len(self.state.items))
        return Rows(*pairs.arrays).where(is_known & ~pairs.among(self.feedback.had(self.histories(self.users))))


def basket_lists(test: PageTest, *, is_signed_in: bool = False) -> PageLists:
    """Of each basket, a few items are given at random, and the rest are wanted."""
    state, feedback, item_count = test.state, test.feedback, len(test.state.items)
    if test.rows.times is None and (test.rows.sessions is None or not test.rows.sessions.any()):
        raise OsdlError(
            "A basket is a session, or what one user did at one time, and the model or the test rows have neither "
            "sessions nor times. Give both a column of times, or one of sessions (session_column=)."
        )
    found, owners = peers.baskets_in(test.rows, feedback)
    usable = np.flatnonzero((found.counts > GIVEN_ITEMS) & ((test.users[owners] >= 0) | (not is_signed_in)))
    if not len(usable):
        raise OsdlError(
            f"No test basket{' of a user whom the model knows' * is_signed_in} has {GIVEN_ITEMS + 1} items or more"
            f"{' of the target' * bool(feedback.target)}, so this page cannot be measured. A basket is a session, or "
            "else what one user did at one time. Give more test rows."
        )
    chosen = test.sampled(usable, item_count)
    baskets, owners = Rows(*found.take(chosen).arrays), owners[chosen]
    is_given = np.empty(baskets.size, bool)
    is_given[np.lexsort((test.random.random(baskets.size), baskets.users()))] = baskets.positions() < GIVEN_ITEMS
    given = baskets.where(is_given & (baskets.items < item_count))

    users = test.users[owners] if is_signed_in else np.full(len(owners), -1)
    history = _with_baskets(state, test.histories(users), given)
    excluded, k = given.merged(feedback.had(history)), min(test.k, item_count)
    if not (state.ranker and (feedback.has_order or state.ranker.session_page)):  # as `related_items` does
        history = history.where(np.asarray(history.is_current))
    stored = peers.baskets_in(with_guests(state.store.whole, state.store.guests), feedback)[0]
    peer = "together_and_own" if is_signed_in else "bought_together"
    lists = {
        MODEL: model_lists(state.predictor, state.ranker, history, excluded, k),
        peer: peers.bought_together_lists(stored, given, test.own.take(users), excluded, item_count, k),
    }
    return PageLists(lists, baskets.where(~is_given), owners, len(usable), item_count)


def _with_baskets(state: State, histories: Histories, baskets: Rows) -> Histories:
    """Each history with its basket, as if those items had been passed as `recent`."""
    items, which = np.unique(baskets.items, return_inverse=True)
    events, names = recent_events(state, state.items.texts[items].tolist()), list(map(str, range(len(baskets))))
    assert events
    return with_recent(state, histories, Ids(names), replace(events.take(which), users=baskets.users(), user_ids=names))


def audience_lists(test: PageTest) -> PageLists:
    """For each item that enough users went on to choose, those users are wanted."""
    state, pairs = test.state, test.new_pairs()
    audiences, user_count, item_count = Audiences.of(state), len(state.users), len(state.items)
    buyers = Rows.from_entries(pairs.items, pairs.spread(test.users), pairs.values, item_count)
    if not len(usable := np.flatnonzero(buyers.counts >= FEWEST_BUYERS)):
        raise OsdlError(
            f"No item that the model knows was chosen in the test by {FEWEST_BUYERS} or more of the model's users (the "
            f"most is {buyers.counts.max()}), so audiences cannot be measured. Give test rows of a longer period."
        )
    items, k = test.sampled(usable, user_count), min(test.k, user_count)
    ours = audiences.best(items, k)
    excluded = test.feedback.had(state.store.whole).transposed(item_count).take(items)
    lists = {
        MODEL: peers.best_lists(ours, ours.values, k),
        "recent_buyers": peers.recent_buyers_lists(test.own, items, excluded, item_count, k),
    }
    return PageLists(lists, buyers.take(items), np.arange(len(items)), len(usable), user_count)


def rerank_lists(test: PageTest) -> PageLists:
    """For each user, one item that they went on to choose is wanted, among random ones that they did not."""
    state, pairs, item_count = test.state, test.new_pairs(), len(test.state.items)
    if not len(usable := np.flatnonzero(pairs.counts)):
        raise OsdlError(
            "No user whom the model knows chose, in the test, an item that it could list for them, so re-ranking "
            "cannot be measured. Give later rows of the model's users, with the ids written as in training."
        )
    chosen = test.sampled(usable, item_count)
    pairs, users = pairs.take(chosen), test.users[chosen]
    wanted = pairs.regrouped(np.arange(len(pairs) + 1), pairs.starts[:-1] + test.random.integers(pairs.counts))
    history = test.histories(users)
    targets = _random_items(pairs.merged(test.feedback.had(history)), item_count, test.random).merged(wanted)

    blocks = [slice(first, min(first + BLOCK_USERS, len(users))) for first in range(0, len(users), BLOCK_USERS)]
    with single_threaded_blas():
        ours = np.concatenate([_model_scores(state, history.span(x), targets.span(x)) for x in blocks])
    theirs = peers.own_and_popular_scores(test.own.take(users), peers.popularity(test.own, item_count), targets)
    k = min(test.k, RANDOM_ITEMS + 1)
    lists = {MODEL: peers.best_lists(targets, ours, k), "own_and_popular": peers.best_lists(targets, theirs, k)}
    return PageLists(lists, wanted, np.arange(len(users)), len(usable), item_count)


def _random_items(barred: Rows, item_count: int, random: np.random.Generator) -> Rows:
    """For each row, items that are not in it."""
    rows = []
    for own in np.split(barred.items, barred.starts[1:-1]):
        drawn = random.choice(item_count, min(RANDOM_ITEMS + len(own), item_count), replace=False)
        rows.append(drawn[~np.isin(drawn, own)][:RANDOM_ITEMS])
    items = np.concatenate(rows).astype(np.int32)
    return Rows(starts_from(np.array(list(map(len, rows)))), items, np.zeros(len(items), np.float32))


def _model_scores(state: State, history: Histories, targets: Rows) -> np.ndarray:
    if state.ranker:
        return reranker_scores(state.ranker, state.predictor, history, targets)
    return state.rating_predictor.predict(history, targets)

"""What a live site would see, with no server: lists during a replay of real events, and simulated A/B tests."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import osdl
from benchmarks.measuring import cpu_timed, print_header, print_row, scratch
from benchmarks.protocols import deskdrop, movietweetings_log, retail
from osdl.event_store.records import CHALLENGER, Event, ShownList
from osdl.event_store.store import EventStore
from osdl.serving.arms import Arms

LOGS: dict[str, Callable[[Path], pd.DataFrame]] = {
    "Deskdrop": deskdrop,
    "MovieTweetings": movietweetings_log,
    "Online Retail": retail,
}
EVENTS = 4000
HALF_LIFE_HOURS = 2.0 ** np.arange(-4, 12, 2)

TESTS, USERS = 200, 4000
ITEMS, LENGTH, SHARE, LIFT, START, DAYS = 200, 5, 0.5, 0.1, 1_700_000_000, 14


def _gain(listed: np.ndarray, item: object) -> float:
    return float(np.sum((listed == item) / np.log2(np.arange(len(listed)) + 2)))


def _trending_ndcg(log: pd.DataFrame, cut: int, asked: np.ndarray, hours: float) -> float:
    """The nDCG of listing the items with the most users, by recency weighting with this half-life."""
    items, times, is_first = pd.factorize(log["item"])[0], log["time"].to_numpy(), ~log.duplicated(["user", "item"])
    standing, gains = np.full(items.max() + 1, -np.inf), []
    weights, users = np.where(is_first, (times - times[0]) / 3600 / hours, -np.inf), log["user"].to_numpy()
    np.logaddexp2.at(standing, items[:cut], weights[:cut])
    for row in range(cut, len(log)):
        if asked[row]:
            scores = standing.copy()
            scores[items[:row][users[:row] == users[row]]] = -np.inf
            best = np.argpartition(-scores, 10)[:10]
            gains.append(_gain(best[np.argsort(-scores[best])], items[row]))
        standing[items[row]] = np.logaddexp2(standing[items[row]], weights[row])
    return float(np.mean(gains))


def _replayed(model: osdl.OSDL, log: pd.DataFrame, cut: int, asked: np.ndarray) -> tuple[float, np.ndarray]:
    """The nDCG, and the CPU time of each update."""
    gains, seconds = [], []
    for row in range(cut, len(log)):
        event = log.iloc[row : row + 1]
        if asked[row]:
            listed = model.recommend(int(event["user"].iloc[0]), repeats=False)["item"].to_numpy()
            gains.append(_gain(listed, event["item"].iloc[0]))
        seconds.append(cpu_timed(partial(model.partial_fit, event, retrain=False))[1])
    return float(np.mean(gains)), np.array(seconds)


def live_lists(data: Path) -> None:
    """A replay of events, one at a time, beside a trending list, and the processor time of each update.

    A model is fitted on the first four fifths of a log. Before each of the next 4,000 events that is its user's first
    with that item, it is asked for a list with no repeats. Then it is given the event, with `retrain=False`. The
    trending list gets its best half-life on the same events.
    """
    print_header("log", "nDCG@10", "trending list", "the median update", "the mean", "the slowest")
    for name, read in LOGS.items():
        log = read(data).sort_values("time", kind="stable", ignore_index=True)
        cut = len(log) * 4 // 5
        log = log[: cut + EVENTS]
        asked = ~log.duplicated(["user", "item"]).to_numpy()
        ndcg, seconds = _replayed(osdl.fit(log[:cut]), log, cut, asked)
        best = max(_trending_ndcg(log, cut, asked, hours) for hours in HALF_LIFE_HOURS)
        times = (f"{1000 * summary(seconds):.1f} ms" for summary in (np.median, np.mean, np.max))
        print_row(name, f"{ndcg:.4f}", f"{best:.4f}", *times)


class Population:
    """Simulated users. `chances` has the chance that each user clicks each item, if it is shown."""

    def __init__(self, users: int, random: np.random.Generator) -> None:
        tastes = random.normal(size=(users, 4)) @ random.normal(size=(4, ITEMS)) / 2 + random.normal(size=ITEMS) / 2
        self.chances = random.beta(2, 4, (users, 1)) / (1 + np.exp(2.5 - tastes))
        self.visits = random.lognormal(1, 0.8, users)
        self.crawlers = np.arange(users) % 1000 == 999
        self.visits[self.crawlers], self.chances[self.crawlers] = 300, 0
        user, item = np.nonzero(random.random(self.chances.shape) < self.chances + 0.01)
        lists = osdl.fit(pd.DataFrame({"user": user, "item": item})).recommend(np.arange(users), n=LENGTH)
        self.usual = lists["item"].to_numpy().reshape(users, LENGTH)
        self.favourites = np.argsort(-self.chances, axis=1)[:, :LENGTH]

    def clicks(self, lists: np.ndarray) -> float:
        return float(self.visits @ np.take_along_axis(self.chances, lists, axis=1).sum(axis=1))

    def run_test(self, store: EventStore, name: str, lift: float, random: np.random.Generator) -> None:
        ids = [f"{name}-{user}" for user in range(len(self.visits))]
        arms = np.array([Arms({}, SHARE).arm_of(each, None) for each in ids])
        users = np.repeat(np.arange(len(ids)), random.poisson(self.visits))
        times = START + DAYS * 86_400 * random.random(len(users))
        often = lift / (self.clicks(self.favourites) / self.clicks(self.usual) - 1)
        is_better = (arms[users] == CHALLENGER) & (random.random(len(users)) < often)
        lists = np.where(is_better[:, None], self.favourites[users], self.usual[users])
        shown = [
            ShownList(str(n), time, ids[user], None, "recommend", list(map(str, items)), arms[user], arms[user], SHARE)
            for n, (time, user, items) in enumerate(zip(times.tolist(), users, lists.tolist(), strict=True))
        ]
        store.add_lists(shown)
        clicked = np.argwhere(random.random(lists.shape) < self.chances[users[:, None], lists]).tolist()
        store.append(
            [
                Event(
                    shown[n].items[rank], shown[n].user, None, "click", times[n] + 5, list_id=str(n) if n % 2 else None
                )
                for n, rank in clicked
            ]
        )


def ab_tests() -> None:
    """How often `osdl.experiment` is right, in 200 tests of each kind on 4,000 simulated users whose tastes are known.

    Users differ widely in how often they come and how readily they click, and one in a thousand is a crawler. The
    control lists come from `osdl.fit`. In the tests with a lift, the challenger gives some visits the user's true
    favourites, as often as makes its clicks per list 10% higher. Each test has new ids, so the server's hash splits the
    users anew. Its lists and events go through a real store, and half of the events name no list.
    """
    random = np.random.default_rng(0)
    population = Population(USERS, random)
    print_header(
        "the true lift",
        "tests that find a difference",
        "95% intervals that cover the truth",
        "the mean estimate",
        "tests that warn about the arms' sizes",
    )
    for lift in (0, LIFT):
        rows = []
        for number in range(TESTS):
            with scratch() as folder, EventStore(folder / "events.db", create=True) as store:
                population.run_test(store, f"{lift}-{number}", lift, random)
                result = osdl.experiment(store.name, track=False)
            own = result.iloc[0]
            covers = own["lift_low"] <= lift <= own["lift_high"]
            rows.append((bool(result.attrs["winner"]), covers, own["lift"], not result.attrs["fits_share"]))
        print_row(f"{lift:.0%}", *(f"{each:.1%}" for each in np.mean(rows, axis=0)))

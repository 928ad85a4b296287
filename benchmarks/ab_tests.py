"""Whether `osdl.experiment` tells the truth, on made-up users whose tastes are known.

    python benchmarks/ab_tests.py [--users 4000] [--tests 200]

Users differ widely in how often they come and how readily they click, and one in a thousand is a crawler. The control
lists come from `osdl.fit`. In the tests with a lift, the challenger gives some visits the user's true favourites, as
often as makes its clicks per list 10% higher. Each test has new ids, so the server's hash splits the users anew. Its
lists and events go through a real store, and half of the events name no list.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import osdl
from osdl.event_store.records import CHALLENGER, Event, ShownList
from osdl.event_store.store import EventStore
from osdl.serving.arms import Arms

ITEMS, LENGTH, SHARE, LIFT, START, DAYS = 200, 5, 0.5, 0.1, 1_700_000_000, 14


class Population:
    """`chances` has the chance that each user clicks each item, if it is shown."""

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=4000)
    parser.add_argument("--tests", type=int, default=200)
    options, random = parser.parse_args(), np.random.default_rng(0)
    population = Population(options.users, random)
    print("| true lift | tests | claim a difference | intervals that cover it | mean estimate | warn of the sizes |")
    for lift in (0, LIFT):
        rows = []
        for number in range(options.tests):
            with tempfile.TemporaryDirectory() as folder, EventStore(Path(folder, "events.db"), create=True) as store:
                population.run_test(store, f"{lift}-{number}", lift, random)
                result = osdl.experiment(store.name, track=False)
            own = result.iloc[0]
            covers = own["lift_low"] <= lift <= own["lift_high"]
            rows.append((bool(result.attrs["winner"]), covers, own["lift"], not result.attrs["fits_share"]))
        print(f"| {lift:.0%} | {len(rows)} |", *(f"{each:.1%} |" for each in np.mean(rows, axis=0)), flush=True)


if __name__ == "__main__":
    main()

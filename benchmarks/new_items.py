"""What facts add to lists: python benchmarks/new_items.py DATA [retail] [beauty] [next-item] [noise] [--seed 0]

For retail and beauty, a fifth of the items lose all their rows. Lists are made of those new items alone, and should
hold the ones that each user had. next-item is Beauty with its tags, and noise is Online Retail with random facts.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from event_peers import Matrices
from facts import noise_for
from protocols import TASKS, Task, retail
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import normalize

import osdl


def log_and_facts(name: str, data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    if name == "beauty":
        return pd.read_csv(data / "amazon-beauty" / "events.csv.gz"), pd.read_csv(data / "amazon-beauty" / "items.csv")
    log = retail(data)
    lines = pd.read_csv(data / "online-retail" / "online_retail.csv.gz").loc[log.index]
    return log, lines[["StockCode", "Description"]].drop_duplicates("StockCode").set_axis(["item", "text"], axis=1)


def among_new_items(name: str, folder: Path, seed: int) -> None:
    log, facts = log_and_facts(name, folder)
    new = facts["item"].sample(frac=0.2, random_state=seed)
    train, test = log[~log["item"].isin(new)], log[log["item"].isin(new)]
    data = Matrices(Task(log[log["user"].isin(train["user"])], train, test[test["user"].isin(train["user"])]))
    data.repeats, is_old = True, ~data.items.isin(new)
    vectors = TfidfVectorizer().fit_transform(facts.set_index("item").iloc[:, 0].reindex(data.items).fillna(""))

    def cosines(users: np.ndarray) -> np.ndarray:
        return (normalize(data.history[users].sign() @ vectors) @ vectors.T).toarray() - 2 * is_old

    peer, model = data.measure(cosines)["ndcg"], osdl.fit(train, items=facts)
    ours = data.measure_lists(model.recommend(data.users[data.judged], candidates=new))["ndcg"]
    print(f"{name}, nDCG@10 among new items: {ours:.4f}, against TF-IDF's {peer:.4f} ({ours / peer - 1:+.1%})")


def with_features(name: str, folder: Path, seed: int) -> None:
    data = Matrices(task := TASKS["beauty" if name == "next-item" else "retail"][0](folder))
    users, random = data.users[data.judged], np.random.default_rng(seed)
    if name == "next-item":
        facts = log_and_facts("beauty", folder)[1]
        models = {"with tags": osdl.fit(task.train, task.history.drop(task.train.index), items=facts, seed=seed)}
    else:
        items, profiles = (noise_for(ids.to_series(), random) for ids in (data.items, data.users))
        noisy = osdl.fit(task.train, items=items, users=profiles, seed=seed)
        models = {"no facts": osdl.fit(task.train, seed=seed), "random facts": noisy}
    for label, model in models.items():
        measures = data.measure_lists(model.recommend(users, history=task.history))
        print(f"{name}, {label}: nDCG@10 {measures['ndcg']:.4f}, hit rate {measures['hit_rate']:.4f}")


def main() -> None:
    cases = {"retail": among_new_items, "beauty": among_new_items, "next-item": with_features, "noise": with_features}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for category in (osdl.ReadWarning, osdl.FallbackWarning):
        warnings.simplefilter("ignore", category)
    for name in options.cases:
        cases[name](name, options.data, options.seed)


if __name__ == "__main__":
    main()

"""How much worse the embeddings' dot products rank than `recommend`, on Online Retail's next period.

python benchmarks/embeddings.py DATA
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from protocols import Task, next_period, retail

import osdl


def ndcg(lists: pd.DataFrame, task: Task) -> float:
    discounts, wanted = 1 / np.log2(np.arange(task.k) + 2), task.test[["user", "item"]].drop_duplicates()
    hits = lists.merge(wanted)
    gains = pd.Series(discounts[hits["rank"] - 1]).groupby(hits["user"]).sum()
    ideals = wanted.groupby("user").size().map(lambda count: discounts[:count].sum())
    return float((gains / ideals).fillna(0).mean())


def by_dot_product(model: osdl.OSDL, users: np.ndarray, skipped: pd.DataFrame, k: int) -> pd.DataFrame:
    items = model.item_embeddings()
    scores = model.user_embeddings().loc[users].to_numpy() @ items.to_numpy().T
    rows = pd.Index(users).get_indexer(skipped["user"])
    scores[rows[rows >= 0], items.index.get_indexer(skipped["item"])[rows >= 0]] = -np.inf
    best, ranks = np.argsort(-scores, axis=1)[:, :k].ravel(), np.tile(np.arange(1, k + 1), len(users))
    return pd.DataFrame({"user": users.repeat(k), "item": items.index[best], "rank": ranks})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    task = next_period(retail(parser.parse_args().data))
    model, users = osdl.fit(task.train).set_params(id_type="original"), task.test["user"].unique()
    is_repeat = task.test.set_index(["user", "item"]).index.isin(task.train.set_index(["user", "item"]).index)
    new = Task(task.train, task.history, task.test[~is_repeat])
    print(f"{len(users):,} users, {model.item_embeddings().shape[1]} dimensions, nDCG@{task.k}")
    for name, own, repeats in (("all items", task, True), ("items new to the user", new, False)):
        listed = ndcg(model.recommend(users, task.k, repeats=repeats), own)
        dotted = ndcg(by_dot_product(model, users, task.train[:0] if repeats else task.train, task.k), own)
        print(f"{name}: recommend {listed:.3f}, dot products {dotted:.3f} ({dotted / listed - 1:+.0%})")


if __name__ == "__main__":
    main()

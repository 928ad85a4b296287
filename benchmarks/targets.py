"""What a target gains on Taobao and what it costs, and what guests add on Online Retail. The figures are nDCG@10.

    python benchmarks/targets.py DATA [taobao] [guests]

On Taobao, one purchase of each user is the test, and only known purchases are left off the lists. Each fit has a
process of its own, for its peak memory. On Online Retail, the anonymous visits are the test period's guest invoices.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pages import Case, basket_cases, ndcg
from protocols import next_period, retail_invoices

import osdl

TAOBAO_FITS: dict[str, dict[str, Any]] = {
    "kinds summed": {"event_weights": {"view": 1, "cart": 3, "buy": 5}},
    "target": {"target": "buy"},
}


def taobao_figures(data: Path, name: str) -> tuple[float, float, float, float]:
    warnings.simplefilter("ignore")
    train, test = (pd.read_csv(data / "taobao" / f"{part}.csv.gz") for part in ("train", "test"))
    osdl.fit(train.sample(3000, random_state=0), **TAOBAO_FITS[name])  # loads the kernels
    began = time.process_time()
    model = osdl.fit(train, **TAOBAO_FITS[name])
    seconds, gigabytes = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    bought = train.loc[train["event"] == "buy", ["user", "item"]]
    ranks = model.recommend(test["user"], repeats=True, exclude=bought).merge(test, on=["user", "item"])["rank"]
    return (1 / np.log2(ranks + 1)).sum() / len(test), len(ranks) / len(test), seconds, gigabytes


def taobao(data: Path) -> None:
    for name in TAOBAO_FITS:
        with ProcessPoolExecutor(1) as pool:
            figures = pool.submit(taobao_figures, data, name).result()
        print("Taobao, {}: {:.4f}, hit rate {:.4f}, {:.0f} s of processor time, {:.2f} GB".format(name, *figures))


def _listed(model: osdl.OSDL, user: Any, given: list[str]) -> pd.Series:
    return (model.related_items(given) if given else model.recommend(user))["item"]


def guests(data: Path) -> None:
    lines = retail_invoices(data)
    task = next_period(lines.dropna(subset="user"))
    is_earlier = lines["time"] < task.test["time"].min()
    visits = basket_cases(lines[~is_earlier & lines["user"].isna()])
    customers: list[Case] = [(user, [], set(items)) for user, items in task.test.groupby("user")["item"]]
    fits = {
        "no invoices": (task.train.drop(columns="session"), None),
        "invoices and guests": (lines[is_earlier], "session"),
    }
    for name, (train, session_column) in fits.items():
        model = osdl.fit(train, session_column=session_column)
        home, visit = (ndcg(cases, partial(_listed, model)) for cases in (customers, visits))
        print(f"Online Retail, {name}: customers {home:.4f}, {len(visits)} anonymous visits {visit:.4f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=["taobao", "guests"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in options.parts:
        {"taobao": taobao, "guests": guests}[part](options.data)


if __name__ == "__main__":
    main()

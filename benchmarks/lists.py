"""The quality of lists from logs: beside tuned peers, with a target, with guests, and for new items."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import osdl
from benchmarks import protocols
from benchmarks.generated import random_features
from benchmarks.list_peers import LOG_PEERS, LogMatrices, Peer, usable
from benchmarks.measuring import (
    check_names,
    cpu_timed,
    in_new_process,
    peak_gigabytes,
    print_header,
    print_row,
    timed,
    warm_up,
)
from benchmarks.pages import Case, basket_cases, ndcg
from benchmarks.protocols import TASKS, Task

TAOBAO_FITS: dict[str, dict[str, Any]] = {
    '`target="buy"`': {"target": "buy"},
    "views, carts and purchases summed, with weights of 1, 3 and 5": {
        "event_weights": {"view": 1, "cart": 3, "buy": 5}
    },
}


def _our_figures(matrices: LogMatrices, validation: pd.DataFrame | None) -> tuple[list[str], float]:
    """The cells of a fit's measures and time, and that time."""
    task = matrices.task
    model, seconds = timed(partial(osdl.fit, task.train, validation))
    measures = matrices.measure_model(model, history=None if task.history is task.train else task.history)
    return [*(f"{measures[name]:.4f}" for name in ("ndcg", "recall", "hit_rate")), f"{seconds:.0f} s"], seconds


def _peer_cells(peers: dict[str, Peer], matrices: LogMatrices, tuning: LogMatrices, our_seconds: float) -> list[str]:
    """Each peer's nDCG, and after ALS's, osdl's time as a share of that of tuning it."""
    cells = []
    for name, peer in peers.items():
        if name == "buy again" and not matrices.repeats:
            cells.append("")
            continue
        settings, seconds = timed(partial(peer.best_settings, tuning))
        cells.append(f"{peer.measure(matrices, settings)['ndcg']:.4f}")
        if name == "ALS":
            cells.append(f"{our_seconds / seconds:.2f}")
    return cells


def logs(data: Path, names: Sequence[str] = tuple(TASKS), with_peers: bool = True) -> None:
    """`osdl.fit` with no settings, beside tuned peers. The logs are retail, movietweetings, beauty and gowalla.

    A peer is tuned on a split of the same kind within the history, and then trained on the same events as osdl. The
    time of tuning includes measuring each setting. Lists have 10 items, or 20 on Gowalla. A peer's figure is nDCG.
    """
    check_names(names, TASKS)
    peers = usable(LOG_PEERS) if with_peers else {}
    peer_headings = [*peers, "osdl's time against tuning ALS"] if "ALS" in peers else list(peers)
    warm_up()
    print_header("log", "osdl's nDCG", "recall", "hit rate", "time", *peer_headings)
    for name in names:
        read, split_again = TASKS[name]
        matrices = LogMatrices(task := read(data))
        cells, seconds = _our_figures(matrices, None)
        if peers:
            cells += _peer_cells(peers, matrices, LogMatrices(split_again(task.history)), seconds)
        print_row(name, *cells)
        if task.history is not task.train:
            cells, _ = _our_figures(matrices, task.validation)
            print_row(f"{name}, with `validation=`", *cells, *[""] * len(peer_headings))


def _taobao_cells(data: Path, options: dict[str, Any]) -> list[str]:
    task = protocols.taobao(data)
    train, test = task.train, task.test
    osdl.fit(train.sample(3000, random_state=0), **options)  # loads the kernels
    model, seconds = cpu_timed(partial(osdl.fit, train, **options))
    cost = f"{seconds:.0f} s, {peak_gigabytes():.1f} GB"
    bought = train.loc[train["event"] == "buy", ["user", "item"]]
    ranks = model.recommend(test["user"], repeats=True, exclude=bought).merge(test, on=["user", "item"])["rank"]
    return [f"{(1 / np.log2(ranks + 1)).sum() / len(test):.4f}", f"{len(ranks) / len(test):.4f}", cost]


def _listed(model: osdl.OSDL, user: Any, given: list[str]) -> pd.Series:
    return (model.related_items(given) if given else model.recommend(user))["item"]


def _guests(data: Path) -> None:
    lines = protocols.retail_invoices(data)
    task = protocols.next_period(lines.dropna(subset="user"))
    is_earlier = lines["time"] < task.test["time"].min()
    visits = basket_cases(lines[~is_earlier & lines["user"].isna()])
    customers: list[Case] = [(user, [], set(items)) for user, items in task.test.groupby("user")["item"]]
    fits = {
        "no invoices": (task.train.drop(columns="session"), None),
        "invoices and guests": (lines[is_earlier], "session"),
    }
    print_header("Online Retail", "customers' nDCG@10", f"that of {len(visits)} guests' invoices")
    for name, (train, session_column) in fits.items():
        model = osdl.fit(train, session_column=session_column)
        print_row(name, *(f"{ndcg(cases, partial(_listed, model)):.4f}" for cases in (customers, visits)))


def purchases(data: Path) -> None:
    """What a target gains and costs on Taobao, and what guests add on Online Retail.

    On Taobao, one purchase of each user is the test, and only known purchases are left off the lists. A fit's time is
    processor time. On Online Retail, three items of each guest's invoice in the test period are given.
    """
    print_header("Taobao", "nDCG@10", "hit rate", "fit")
    for name, options in TAOBAO_FITS.items():
        print_row(name, *in_new_process(_taobao_cells, data, options))
    _guests(data)


def _among_new_items(log: pd.DataFrame, features: pd.DataFrame) -> tuple[str, str]:
    """The nDCG of osdl, and of the cosine of TF-IDF vectors."""
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.preprocessing import normalize

    new = features["item"].sample(frac=0.2, random_state=0)
    train, test = log[~log["item"].isin(new)], log[log["item"].isin(new)]
    matrices = LogMatrices(Task(log[log["user"].isin(train["user"])], train, test[test["user"].isin(train["user"])]))
    matrices.repeats, is_old = True, ~matrices.items.isin(new)
    vectors = TfidfVectorizer().fit_transform(features.set_index("item").iloc[:, 0].reindex(matrices.items).fillna(""))

    def cosines(users: np.ndarray) -> np.ndarray:
        return (normalize(matrices.history[users].sign() @ vectors) @ vectors.T).toarray() - 2 * is_old

    ours = matrices.measure_model(osdl.fit(train, items=features), candidates=new)
    return f"{ours['ndcg']:.4f}", f"{matrices.measure(cosines)['ndcg']:.4f} by TF-IDF cosine"


def _ndcg_of(model: osdl.OSDL, matrices: LogMatrices) -> str:
    return f"{matrices.measure_model(model, history=matrices.task.history)['ndcg']:.4f}"


def new_items(data: Path) -> None:
    """What item features add to lists, by nDCG@10.

    Among new items, a fifth of the items lose all their rows. Lists are made of those alone, and should hold the ones
    that each user had. The last row gives both items and users features that are noise.
    """
    print_header("task", "osdl with features", "beside")
    log, descriptions = protocols.retail(data), protocols.retail_descriptions(data)
    print_row("among new items, Online Retail with descriptions", *_among_new_items(log, descriptions))
    tags = protocols.beauty_tags(data)
    print_row("among new items, Beauty with tags", *_among_new_items(protocols.beauty(data), tags))

    task = TASKS["beauty"][0](data)
    model = osdl.fit(task.train, task.validation, items=tags)
    print_row("Beauty with tags, next item", _ndcg_of(model, LogMatrices(task)), "")

    matrices, random = LogMatrices(task := TASKS["retail"][0](data)), np.random.default_rng(0)
    items, users = (random_features(ids.to_series(), random) for ids in (matrices.items, matrices.users))
    noisy = _ndcg_of(osdl.fit(task.train, items=items, users=users), matrices)
    plain = _ndcg_of(osdl.fit(task.train), matrices)
    print_row("Online Retail with random features, next period", noisy, f"{plain} with none")

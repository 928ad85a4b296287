"""Lists that keep up: a replay of events, one at a time, beside a trending list, and what each update costs.

    python benchmarks/replay.py DATA [--validation] [LOG ...]

A model is fitted on the first four fifths of a log. Before each of the next 4,000 events that is its user's first with
that item, it is asked for a list with no repeats. Then it is given the event, with `retrain=False`. The trending list
gets its best half-life. With `--validation`, the last fifth is dropped first.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from protocols import movietweetings, retail

import osdl

EVENTS = 4000
HALF_LIFE_HOURS = 2.0 ** np.arange(-4, 12, 2)


def deskdrop(data: Path) -> pd.DataFrame:
    log = pd.read_csv(data / "deskdrop" / "users_interactions.csv.gz")
    return pd.DataFrame({"user": log["personId"], "item": log["contentId"], "time": log["timestamp"]})


LOGS: dict[str, Callable[[Path], pd.DataFrame]] = {
    "deskdrop": deskdrop,
    "movietweetings": lambda data: movietweetings(data).drop(columns="rating"),
    "retail": retail,
}


def gain(listed: np.ndarray, item: object) -> float:
    return float(np.sum((listed == item) / np.log2(np.arange(len(listed)) + 2)))


def trending(log: pd.DataFrame, cut: int, asked: np.ndarray, hours: float) -> float:
    """Each item's users, fading with one half-life."""
    items, times, is_first = pd.factorize(log["item"])[0], log["time"].to_numpy(), ~log.duplicated(["user", "item"])
    standing, gains = np.full(items.max() + 1, -np.inf), []
    weights, users = np.where(is_first, (times - times[0]) / 3600 / hours, -np.inf), log["user"].to_numpy()
    np.logaddexp2.at(standing, items[:cut], weights[:cut])
    for row in range(cut, len(log)):
        if asked[row]:
            scores = standing.copy()
            scores[items[:row][users[:row] == users[row]]] = -np.inf
            best = np.argpartition(-scores, 10)[:10]
            gains.append(gain(best[np.argsort(-scores[best])], items[row]))
        standing[items[row]] = np.logaddexp2(standing[items[row]], weights[row])
    return float(np.mean(gains))


def replayed(model: osdl.OSDL, log: pd.DataFrame, cut: int, asked: np.ndarray) -> tuple[float, np.ndarray]:
    """The nDCG, and the CPU time of each update."""
    gains, seconds = [], []
    for row in range(cut, len(log)):
        event = log.iloc[row : row + 1]
        if asked[row]:
            listed = model.recommend(int(event["user"].iloc[0]), repeats=False)["item"].to_numpy()
            gains.append(gain(listed, event["item"].iloc[0]))
        began = time.process_time()
        model.partial_fit(event, retrain=False)
        seconds.append(time.process_time() - began)
    return float(np.mean(gains)), np.array(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("logs", nargs="*", default=list(LOGS))
    parser.add_argument("--validation", action="store_true")
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    for name in arguments.logs:
        log = LOGS[name](arguments.data).sort_values("time", kind="stable", ignore_index=True)
        log = log[: len(log) * 4 // 5] if arguments.validation else log
        log = log[: (cut := len(log) * 4 // 5) + EVENTS]
        asked = ~log.duplicated(["user", "item"]).to_numpy()
        ndcg, seconds = replayed(osdl.fit(log[:cut]), log, cut, asked)
        best, hours = max((trending(log, cut, asked, hours), hours) for hours in HALF_LIFE_HOURS)
        print(
            f"{name}: nDCG {ndcg:.4f}, trending {best:.4f} at {hours:g} h. An update takes "
            f"{1000 * np.median(seconds):.1f} ms, and the slowest, number {seconds.argmax() + 1}, "
            f"{seconds.max() / np.median(seconds):.0f} times that.",
            flush=True,
        )


if __name__ == "__main__":
    main()

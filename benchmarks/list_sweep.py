"""A sweep for lists beside `osdl.fit`: python benchmarks/list_sweep.py DATA [LOG...] [--spec quick] [--exhaustive]

Both learn from the training and validation parts of the same shards, and are measured on the test part. The sweep's
time is that of its search and its final stages, without the start of Ray and MLflow. --exhaustive also runs the spec
with no early stopping. With --keep, the sweeps stay in a folder, and a later call does not repeat them.
"""

import argparse
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import peak_memory, timed
from swept_logs import LOGS, shards_of

import osdl
from osdl.fitting.parts import shard_parts
from osdl.sweep.results.display import sequence_verdict
from osdl.sweep.spec import Spec, load_spec


def list_time_ratio(model: osdl.OSDL, other: osdl.OSDL) -> float:
    """Of the median times of one user's list. The two models take turns."""
    users = np.random.default_rng(0).choice(other.users_, 500)
    seconds = [[timed(partial(each.recommend, user))[1] for each in (model, other)] for user in users]
    return float(np.divide(*np.median(seconds, axis=0)))


def compare(shards: Path, spec: Spec, exhaustive: bool) -> float:
    sweep = partial(osdl.run_sweep, data=shards, workspace=shards.parent / "workspace", quiet=True)
    plain, fit_seconds = timed(partial(osdl.fit, pd.concat(shard_parts(shards)[:2]), feedback="events"))
    with peak_memory() as peaks:
        result = sweep(spec, name=shards.name)
    best, seconds = result["best"], result["seconds"]["search"] + result["seconds"]["final_stages"]
    winner = osdl.load(best["model_uri"], workspace=result["workspace"])
    both = osdl.compare_models(winner, plain, shards)
    base = both["other"]["ndcg"]
    gain, low, high = (each / base for each in both["differences"]["ndcg"])
    print(f"\n{shards.name}: {result['trials']} trials, won by {best['trial']}")
    print(f"  test nDCG {both['model']['ndcg']:.4f} against {base:.4f}: {gain:+.1%} ({low:+.1%} to {high:+.1%})")
    print(f"  {seconds:.0f} s against {fit_seconds:.1f} s: {seconds / fit_seconds:.1f} times")
    if "sequence" in result:
        print(f"  {sequence_verdict(result['sequence'])}")
    print(
        f"  {peaks['resident'] / 1e9:.2f} GB a worker; a list takes {list_time_ratio(winner, plain):.2f} times",
        flush=True,
    )
    if exhaustive:
        whole = sweep(replace(spec, early_stopping=None), name=f"{shards.name}-whole")
        trial = 1 - result["leaderboard"][0]["val_ndcg"] / whole["leaderboard"][0]["val_ndcg"]
        loss, work = 1 - best["val_ndcg"] / whole["best"]["val_ndcg"], result["seconds"]["work"]
        print(
            f"  early stopping is behind on validation by {trial:.2%} in the best trial and {loss:.2%} in the winner,"
        )
        print(f"  for {work / whole['seconds']['work']:.0%} of the trials' work", flush=True)
    return gain


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("logs", nargs="*", default=list(LOGS)[:3], help=", ".join(LOGS))
    parser.add_argument("--spec", default="quick")
    parser.add_argument("--exhaustive", action="store_true")
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    given = parser.parse_args()
    spec = load_spec(given.spec).for_feedback("events")
    osdl.fit(osdl.read_events("demo-log"), feedback="events")  # loads the kernels
    with tempfile.TemporaryDirectory() as scratch:
        folder = given.keep or Path(scratch)
        gains = [compare(shards_of(name, given.data, folder), spec, given.exhaustive) for name in given.logs]
    print(f"\nOn average: {sum(gains) / len(gains):+.1%}")


if __name__ == "__main__":
    main()

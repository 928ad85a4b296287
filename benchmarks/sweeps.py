"""Sweeps of the paper's trainer on Jester: their times, what early stopping saves, and the speed of a trial's parts."""

import json
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import yaml
from threadpoolctl import threadpool_info, threadpool_limits

import osdl
from benchmarks.measuring import check_names, is_installed, print_header, print_note, print_row, rmse, scratch, timed
from benchmarks.processes import TwoCores, two_cores
from benchmarks.protocols import Frames, frames_of, shards_of
from benchmarks.rating_peers import LIBRARY_PEERS
from osdl.core.system.environment import environment
from osdl.data.demo import demo_ratings
from osdl.evaluation.dataset import Splits, load_dataset
from osdl.kernels.warming import load_kernels
from osdl.ratings.corrections.neighbours import score_corrections, weightings_of
from osdl.ratings.settings import CorrectionGrid, Settings
from osdl.report.collect import collect
from osdl.sweep.pruning import scoring_points
from osdl.sweep.spec import presets
from osdl.sweep.trial import TRAINED, Record
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.segments import Segment, SegmentRunner
from osdl.tracking.client import connected

SWEEPS = ("quick", "paper", "two-nodes")
# Whole groups of the paper's grid, so that early stopping cuts them as it does there.
TWO_GROUPS = {"structures": [{"toroid": {"side": 10, "radius": [4]}}, {"tree": {"levels": [5]}}], "batch_size": [8]}

KAPPAS = [2.0**power for power in (1, 0, -1, -2, -4, -6, -8, -10, -12, -14)]
GRIDS: dict[str, dict[str, Any]] = {
    "100": {
        "structures": [{"toroid": {"radius": [0, 1, 2, 3, 4, 5]}}, {"tree": {"levels": [3, 4, 5, 6]}}],
        "kappa": KAPPAS,
    },
    "24": {
        "structures": [{"toroid": {"side": 8, "radius": [1, 3]}}, {"tree": {"levels": [4, 5]}}],
        "kappa": ["2^-1", "2^-3", "2^-5", "2^-7", "2^-9", "2^-11"],
        "centering": "item",
        "batch_size": 16,
        "seed": 1,
    },
    "24-close": {
        "structures": [{"toroid": {"radius": 4}}],
        "kappa": ["2^-10", "2^-11", "2^-12"],
        "rho": [0, "1/64", "1/32", "1/16", "1/8", "1/4", "1/2", 1],
        "seed": 2,
    },
    "trees": {
        "structures": [{"tree": {"levels": [3, 4, 5]}}],
        "kappa": KAPPAS[1:5],
        "rho": [0, "1/32", "1/4", 1],
        "seed": 3,
    },
}

TOROID, KAPPA = osdl.Toroid(10, 4), 2**-10
ONE_THREAD = {"OSDL_NUM_THREADS": "1"}
# Generated users, and how often a trial on them is timed. The first has as many as Jester.
SCALES = (73_421, 3), (734_210, 1)


def _print_sweep(label: str, machine: TwoCores, spec: object, address: str | None = None) -> float:
    """Runs `osdl sweep` in a new workspace, prints its row, and returns its time."""
    with scratch() as workspace:
        run = machine.run("sweep", spec, "--data", "shards", "--workspace", workspace, "--json", address=address)
    result = json.loads(run.output)
    print_row(
        label,
        f"{result['trials']:,}",
        result["failed"],
        *(f"{each:.0f} s" for each in (run.seconds, result["seconds"]["search"])),
        f"{result['best']['trial']}: {result['best']['val_rmse']:.4f}",
    )
    return run.seconds


def sweep_times(names: Sequence[str] = SWEEPS) -> None:
    """Whole sweeps on Jester, start-up included. They are named quick, paper and two-nodes.

    two-nodes is 160 of the paper's trials, on one Ray node and then on two, each pinned to a core. The first core also
    carries the driver and Ray's own services. It needs Linux and two idle cores.
    """
    check_names(names, SWEEPS)
    with two_cores() as machine:
        machine.run("ingest", "jester", "--out", "shards")
        print_header("sweep", "trials", "failed", "time", "the search alone", "the winner, and its validation RMSE")
        for name in names:
            if name != "two-nodes":
                _print_sweep(f"`{name}`", machine, name)
        if "two-nodes" in names:
            spec, seconds = machine.folder / "two-nodes.yaml", []
            spec.write_text(yaml.dump(yaml.safe_load(presets()["paper"].read_text()) | TWO_GROUPS))
            for nodes, label in enumerate(("on one node of one core", "on two such nodes"), 1):
                with machine.cluster(nodes) as address:
                    seconds.append(_print_sweep(label, machine, spec, address))
            print_note(f"Two nodes are {seconds[0] / seconds[1]:.2f} times faster than one.")


def early_stopping() -> None:
    """Four grids on Jester, each with early stopping on and off.

    The loss is the largest, over the structures, between the two winners' validation RMSE.
    """
    print_header("grid", "split seed", "stopped", "coding work", "loss")
    for grid, spec in GRIDS.items():
        best, results = {}, {}
        with scratch() as workspace:
            sweep = partial(osdl.run_sweep, data="jester", workspace=workspace, quiet=True)
            for state in ("on", "off"):
                results[state] = result = sweep(spec | {"early_stopping": state}, name=f"stopping-{state}")
                with connected(result["tracking_uri"]) as client:
                    best[state] = collect(client, result["name"]).finished.groupby("structure")["val_rmse"].min()
        on, loss = results["on"], (best["on"] - best["off"]).max()
        stopped = f"{on['stopped_early']} of {on['trials']}"
        print_row(f"`{grid}`", spec.get("seed", 0), stopped, f"{on['coding_share']:.0%}", f"{loss:.4f}")


def plain_codes(dictionary: np.ndarray, ratings: np.ndarray) -> np.ndarray:
    """The users' codes by the paper's method, in plain NumPy."""
    groups, codes = TOROID.weight_matrix(), []
    for user in ratings:
        rated = ~np.isnan(user)
        rows = dictionary[rated]
        gram, right = rows.T @ rows, rows.T @ user[rated]
        alpha = right
        for _ in range(5):
            norms = np.sqrt(groups @ alpha**2)
            z = np.maximum(norms**1.5 / np.sqrt(norms).sum(), 1e-5)
            alpha = np.linalg.solve(gram + np.diag(KAPPA * (groups.T @ (1 / z))), right)
        codes.append(alpha)
    return np.array(codes)


def coding(model: osdl.OSDL, ratings: np.ndarray) -> None:
    dictionary = model.dictionary_.astype(float)
    plain = compiled = gap = 0.0
    with environment(ONE_THREAD), threadpool_limits(1):
        for block in np.array_split(ratings, 16):  # in turns, so that a slow spell of the machine falls on both
            expected, plain_seconds = timed(partial(plain_codes, dictionary, block))
            found, seconds = timed(partial(osdl.sparse_code, dictionary, block, TOROID, KAPPA))
            plain, compiled = plain + plain_seconds, compiled + seconds
            gap = max(gap, np.abs((found - expected) @ dictionary.T).max())
    own, theirs = (1e6 * each / len(ratings) for each in (compiled, plain))
    print_row(
        f"coding users on one thread, where NumPy has {threadpool_info()[0].get('architecture')} BLAS kernels",
        f"{plain / compiled:.1f}× plain NumPy: {own:.0f} against {theirs:.0f} µs a user, "
        f"with predictions within {gap:.0e}",
    )


def whole_job(frames: Frames, peers: dict[str, Any]) -> None:
    def ours() -> np.ndarray:
        model = osdl.OSDL(TOROID, KAPPA, correction=["S1", "S2", "S1_0", "S2_0"])
        return model.fit(frames.train, frames.validation).predict(frames.test)

    predictions, seconds = timed(ours, repeats=3)
    label = "`OSDL().fit`, choosing among 76 corrections, and predicting the test set"
    print_row(label, f"{seconds:.1f} s, with an RMSE of {rmse(predictions, frames.test):.4f}")
    for name, peer in peers.items():
        peer(frames.train.head(5000), frames.train.head(5))  # imports are not timed
        predictions, theirs = timed(partial(peer, frames.train, frames.test))
        times = f"{theirs:.1f} s, or {theirs / seconds:.1f}× ours"
        print_row(f"the same with {name}", f"{times}, with an RMSE of {rmse(predictions, frames.test):.4f}")


def trial_seconds(splits: Splits, repeats: int) -> float:
    points = scoring_points(Settings(), len(splits.train), None)
    segment = Segment(settings=Settings(TOROID, KAPPA), points=points, record=Record("benchmark"))
    with environment(ONE_THREAD), threadpool_limits(1):
        record, seconds = timed(partial(SegmentRunner(splits, CorrectionGrid(), 0).run, segment, JobFiles()), repeats)
    assert record.state == TRAINED, record.error
    return seconds


def scoring(model: osdl.OSDL, splits: Splits) -> None:
    grid, users, trial = CorrectionGrid(), model.state_.rating_predictor.code(splits.train), trial_seconds(splits, 3)
    terms, weighing = timed(lambda: users.terms(splits.validation, weightings_of(grid)), 3)
    _, fitting = timed(lambda: score_corrections(grid, terms, splits.validation.values, splits.baseline), 3)
    print_row("scoring 76 corrections on validation", f"{(weighing + fitting) / trial:.0%} of a {trial:.1f} s trial")


def scaling() -> None:
    seconds = []
    for users, repeats in SCALES:
        with scratch() as folder:
            demo_ratings(users).to_parquet(folder / "ratings.parquet")
            with shards_of(folder / "ratings.parquet") as shards:
                seconds.append(trial_seconds(load_dataset(shards).splits, repeats))
    print_row("a trial on ten times the users (generated)", f"{seconds[1] / seconds[0]:.1f}× the time")


def recommending(model: osdl.OSDL, ratings: np.ndarray, label: str) -> None:
    turns = [
        (timed(lambda: osdl.sparse_code(model.dictionary_, ratings, TOROID, KAPPA))[1], timed(model.recommend)[1])
        for _ in range(5)
    ]
    one_pass, everyone = np.median(turns, axis=0)
    history = pd.DataFrame({"user": "new", "item": [5, 7, 8, 13, 15], "rating": [4.5, -2, 8, 1, -7.5]})
    _, one = timed(lambda: model.recommend(["new"], history=history), repeats=300)
    print_row(f"top 10 for all users, with {label}", f"{everyone / one_pass:.1f} coding passes ({everyone:.1f} s)")
    print_row(f"top 10 for one new user, with {label}", f"{one * 1e3:.1f} ms")


def coding_speed() -> None:
    """The speed of the paper's trainer on all of Jester, with the 10 × 10 toroid of radius 4.

    Plain NumPy is float64, one user at a time, with `np.linalg.solve` on the 100 × 100 system.
    """
    peers = {name: peer for name, (module, peer) in LIBRARY_PEERS.items() if is_installed(module)}
    load_kernels(partial(print, file=sys.stderr))
    with shards_of("jester") as shards:
        frames, splits = frames_of(shards), load_dataset(shards).splits
    model = osdl.OSDL(TOROID, KAPPA).fit(frames.train, frames.validation)
    ratings = frames.train.pivot(index="user", columns="item", values="rating").to_numpy()
    print_header("measure", "result")
    coding(model, ratings)
    scoring(model, splits)
    recommending(model, ratings, "S1_0")
    # The network's size, and so its speed, does not depend on how many users it learned from.
    few = frames.train[frames.train["user"] <= 2000]
    learned = osdl.OSDL(TOROID, KAPPA, correction="learned").fit(few, frames.validation).partial_fit(frames.train)
    recommending(learned, ratings, "the learned correction")
    whole_job(frames, peers)
    scaling()

"""Speed ratios from one run, on full Jester with the 10 × 10, r=4 toroid: python benchmarks/speed.py"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from common import Frames, frames_of, rmse, shards_of, timed
from threadpoolctl import threadpool_info, threadpool_limits

import osdl
from osdl.core.system.environment import environment
from osdl.data.demo import demo_ratings
from osdl.evaluation.dataset import Splits, load_dataset
from osdl.kernels.warming import load_kernels
from osdl.ratings.corrections.neighbours import score_corrections, weightings_of
from osdl.ratings.settings import CorrectionGrid, Settings
from osdl.sweep.pruning import scoring_points
from osdl.sweep.trial import TRAINED, Record
from osdl.sweep.worker.jobs import JobFiles
from osdl.sweep.worker.segments import Segment, SegmentRunner

TOROID, KAPPA = osdl.Toroid(10, 4), 2**-10
ONE_THREAD = {"OSDL_NUM_THREADS": "1"}


def plain_codes(dictionary: np.ndarray, ratings: np.ndarray) -> np.ndarray:
    """Float64, one user at a time, with np.linalg.solve on the 100 × 100 system."""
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
        for block in np.array_split(ratings, 16):  # in turns, so that the machine's moods hit both alike
            expected, plain_seconds = timed(partial(plain_codes, dictionary, block))
            found, seconds = timed(partial(osdl.sparse_code, dictionary, block, TOROID, KAPPA))
            plain, compiled = plain + plain_seconds, compiled + seconds
            gap = max(gap, np.abs((found - expected) @ dictionary.T).max())
    print(
        f"coding on one thread: {plain / compiled:.1f}x plain NumPy ({compiled / len(ratings) * 1e6:.1f} against "
        f"{plain / len(ratings) * 1e6:.0f} µs a user, with {threadpool_info()[0].get('architecture')} BLAS kernels); "
        f"predictions within {gap:.0e}"
    )


def whole_job(frames: Frames) -> None:
    def ours() -> np.ndarray:
        model = osdl.OSDL(TOROID, KAPPA, correction=["S1", "S2", "S1_0", "S2_0"])
        return model.fit(frames.train, frames.validation).predict(frames.test)

    predictions, seconds = timed(ours, repeats=3)
    print(f"fit, choose among 76 corrections, predict: {seconds:.1f} s, RMSE {rmse(predictions, frames.test):.4f}")
    for module, name, peer in (
        ("lenskit", "LensKit BiasedMF", peers.lenskit_biased_mf),
        ("surprise", "Surprise KNNBaseline", peers.surprise_knn),
    ):
        if peers.installed(module):
            peer(frames.train.head(5000), frames.train.head(5))  # imports are not timed
            predictions, theirs = timed(partial(peer, frames.train, frames.test))
            print(f"  {theirs / seconds:.1f}x {name}: {theirs:.1f} s, RMSE {rmse(predictions, frames.test):.4f}")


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
    share = (weighing + fitting) / trial
    print(f"scoring 76 corrections: {share:.0%} of a {trial:.1f} s trial, and as much again for the test columns")


def scaling() -> None:
    seconds = []
    for users, repeats in ((73_421, 3), (734_210, 1)):
        with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as folder:
            demo_ratings(users).to_parquet(Path(folder, "ratings.parquet"))
            with shards_of(str(Path(folder, "ratings.parquet"))) as shards:
                seconds.append(trial_seconds(load_dataset(shards).splits, repeats))
    print(f"a trial on ten times the users: {seconds[1] / seconds[0]:.1f}x the time ({seconds[1]:.1f} s)")


def recommending(model: osdl.OSDL, ratings: np.ndarray, label: str) -> None:
    turns = [
        (timed(lambda: osdl.sparse_code(model.dictionary_, ratings, TOROID, KAPPA))[1], timed(model.recommend)[1])
        for _ in range(5)
    ]
    one_pass, everyone = np.median(turns, axis=0)
    history = pd.DataFrame({"user": "new", "item": [5, 7, 8, 13, 15], "rating": [4.5, -2, 8, 1, -7.5]})
    _, one = timed(lambda: model.recommend(["new"], history=history), repeats=300)
    print(
        f"top 10 with {label}: all users in {everyone / one_pass:.2f} coding passes ({everyone:.1f} s), "
        f"one new user in {one * 1e3:.2f} ms"
    )


def main() -> None:
    load_kernels(print)
    with shards_of("jester") as shards:
        frames, splits = frames_of(shards), load_dataset(shards).splits
    model = osdl.OSDL(TOROID, KAPPA).fit(frames.train, frames.validation)
    ratings = frames.train.pivot(index="user", columns="item", values="rating").to_numpy()
    coding(model, ratings)
    scoring(model, splits)
    recommending(model, ratings, "S1_0")
    # The network's size, and so its speed, does not depend on how many users it learned from.
    few = frames.train[frames.train["user"] <= 2000]
    learned = osdl.OSDL(TOROID, KAPPA, correction="learned").fit(few, frames.validation).partial_fit(frames.train)
    recommending(learned, ratings, "the learned correction")
    whole_job(frames)
    scaling()


if __name__ == "__main__":
    main()

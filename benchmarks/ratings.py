"""Models of ratings beside their peers: the errors of predictions, and the quality of lists."""

from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import osdl
from benchmarks.generated import random_features
from benchmarks.list_peers import RATING_PEERS, Peer, RatingMatrices, usable
from benchmarks.measuring import is_installed, print_columns, print_header, print_row, rmse, scratch, timed
from benchmarks.protocols import RATING_FILES, Frames, data_file, frames_of, shards_of
from benchmarks.rating_peers import LIBRARY_PEERS, gaussian, myfm_regressor
from osdl.metrics.bootstrap import paired_differences
from osdl.metrics.ranking import liked_threshold

FEATURE_SEEDS = 3
_BEST, _PAPER = "`osdl sweep best`", "`OSDL()`, which is the paper's best setting"


def _errors_and_times(shards: Path, frames: Frames, with_myfm: bool) -> tuple[dict[str, str], dict[str, str]]:
    train, validation, test = frames
    osdl.fit(train.head(2000), ranking=False)  # loads the kernels
    calls: dict[str, Callable[[], Any]] = {"myfm": partial(myfm_regressor, train, test)} if with_myfm else {}
    calls |= {
        "`osdl.fit(train, ranking=False)`": lambda: osdl.fit(train, ranking=False).predict(test),
        "`osdl.fit(train, validation, ranking=False)`": lambda: osdl.fit(train, validation, ranking=False).predict(
            test
        ),
        "`osdl.fit(train)`": lambda: osdl.fit(train).predict(test),
    }
    errors, times = {}, {}
    for name, call in calls.items():
        predictions, times[name] = timed(call)
        errors[name] = rmse(predictions, test)
    with scratch() as workspace:
        result, times["`osdl sweep`"] = timed(partial(osdl.run_sweep, "quick", shards, workspace=workspace, quiet=True))
    errors["`osdl sweep`"] = result["best"]["test_rmse"]
    errors["the bias baseline"] = result["baselines"]["bias"]["test_rmse"]
    return (
        {name: f"{errors[name]:.4f}" for name in sorted(errors, key=errors.__getitem__)},
        {name: f"{seconds:.1f} s" for name, seconds in times.items()},
    )


def _variant_errors(frames: Frames) -> dict[str, str]:
    """The test RMSE of single variational dictionaries."""
    singles = osdl.Groups([[atom] for atom in range(15)])
    variants: dict[str, dict[str, Any]] = {
        "15 atoms with no group penalty": {},
        "a tree, κ = 2^-10": {"kappa": 2**-10},
        "a tree, κ = 2^-6": {"kappa": 2**-6},
        "a tree, κ = 2^-3": {"kappa": 2**-3},
        "each atom its own group, κ = 2^-6": {"kappa": 2**-6, "structure": singles},
        "a 4 × 4 toroid of radius 1, κ = 2^-6": {"kappa": 2**-6, "structure": osdl.Toroid(4, 1)},
        "no penalty, and the best neighbour correction": {"correction": ["S1", "S2", "S1_0", "S2_0"]},
    }
    usual: dict[str, Any] = {"structure": osdl.Tree(4), "kappa": 1e-12, "correction": "none", "trainer": "variational"}
    errors = {}
    for name, changes in variants.items():
        model = osdl.OSDL(**usual | changes).fit(frames.train, frames.validation)
        errors[name] = f"{rmse(model.predict(frames.test), frames.test):.4f}"
    return errors


def films(data: Path) -> None:
    """Predicted ratings on MovieLens and MovieTweetings beside myfm, and then what the structure adds.

    All models learn from the training part alone. Each time includes predicting the test ratings.
    """
    with_myfm, models, variants = is_installed("myfm"), {}, {}
    for name, file in RATING_FILES.items():
        with shards_of(data_file(data, file)) as shards:
            frames = frames_of(shards)
            models[f"{name} RMSE"], models[f"{name} time"] = _errors_and_times(shards, frames, with_myfm)
        variants[name] = _variant_errors(frames)
    print_columns("model", models)
    print_columns("variant", variants)


def _feature_errors(ratings: pd.DataFrame, movies: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The RMSE of each model, on new films and on the others."""
    random = np.random.default_rng(seed)
    items, users = ratings["movieId"].drop_duplicates(), ratings["userId"].drop_duplicates()
    is_new, draw = ratings["movieId"].isin(items.sample(frac=0.2, random_state=seed)), random.random(len(ratings))
    train, validation = ratings[~is_new & (draw < 0.8)], ratings[~is_new & (draw >= 0.8) & (draw < 0.9)]
    fit = partial(osdl.fit, train, validation, ranking=False, seed=seed)
    models = {
        "none": fit(),
        "`movies.csv`": fit(items=movies),
        "`movies.csv`, added after the fit": fit().add_items(movies),
        "random noise": fit(items=random_features(movies["movieId"], random), users=random_features(users, random)),
    }
    tests = ratings[is_new & (draw >= 0.2)], ratings[~is_new & (draw >= 0.9)]
    return pd.DataFrame({name: [rmse(model.predict(test), test) for test in tests] for name, model in models.items()})


def features(data: Path) -> None:
    """What item features add to predicted ratings on MovieLens, by the mean RMSE of three seeds.

    A fifth of the films lose all their rows, and so are new. The others' ratings are split at random, 80/10/10.
    """
    ratings, movies = (pd.read_csv(data_file(data, f"ml-latest-small/{name}.csv")) for name in ("ratings", "movies"))
    errors = pd.concat([_feature_errors(ratings, movies, seed) for seed in range(FEATURE_SEEDS)])
    print_header("features", "new films", "other films")
    for name, means in errors.groupby(level=0).mean().items():
        print_row(name, *(f"{each:.4f}" for each in means))


def _list_measures(frames: Frames, split: str, peers: dict[str, Peer]) -> dict[str, list[dict[str, float]]]:
    """For each model, its measures after learning from the training part, and from the validation part too."""
    columns = ["user", "item", "rating", "time"] if split == "time" else ["user", "item", "rating"]
    train, validation, test = (frame[columns] for frame in frames)
    liked = liked_threshold(train["rating"].min(), train["rating"].max())
    tests = [RatingMatrices(known, test, liked) for known in (train, pd.concat([train, validation]))]
    model, tuning = osdl.fit(train, validation), RatingMatrices(train, validation, liked)
    measures = {
        "`osdl.fit(train, validation)`": [
            tests[0].measure_model(model),
            tests[1].measure_model(model.partial_fit(validation)),
        ],
        "`osdl.fit(ratings)`": [each.measure_model(osdl.fit(each.known)) for each in tests],
    }
    for name, peer in peers.items():
        settings = peer.best_settings(tuning)
        measures[name] = [peer.measure(each, settings) for each in tests]
    return measures


def rating_lists(data: Path, with_peers: bool = True) -> None:
    """Lists from ratings, beside tuned EASE, implicit's tuned ALS and the most liked items.

    Every model makes its choices on the validation part. Each cell has two figures: after learning from the training
    part, and after learning from the validation part too. In the first, osdl's ranker still counts how often each item
    occurs in a validation part that is later than training, which the others cannot do. osdl is given the times only
    for the split by time.
    """
    peers, columns = usable(RATING_PEERS) if with_peers else {}, {}
    for (name, file), split in product(RATING_FILES.items(), ("random", "time")):
        with shards_of(data_file(data, file), osdl.SplitOptions(method=split)) as shards:
            columns[f"{name}, {'by time' if split == 'time' else split}"] = _list_measures(
                frames_of(shards), split, peers
            )

    def cells(models: dict[str, list[dict[str, float]]], measure: str, form: str) -> dict[str, str]:
        return {name: " / ".join(format(each[measure], form) for each in both) for name, both in models.items()}

    print_columns("nDCG@10", {heading: cells(models, "ndcg", ".3f") for heading, models in columns.items()})
    print_columns("coverage", {heading: cells(models, "coverage", ".1%") for heading, models in columns.items()})


def _print_intervals(models: dict[str, osdl.OSDL], frames: Frames) -> None:
    test, by_user = frames.test, frames.train.groupby("user")["rating"]
    counts, spreads = test["user"].map(by_user.size()), test["user"].map(by_user.std())

    def outer_quarters(values: pd.Series, by: pd.Series) -> tuple[float, float]:
        return values[by <= np.quantile(by, 0.25)].mean(), values[by >= np.quantile(by, 0.75)].mean()

    print_header(
        "90% intervals",
        "test ratings inside",
        "for the lightest quarter of raters, and the heaviest",
        "width for the steadiest quarter, and the most erratic",
    )
    for name, model in models.items():
        bounds = model.predict_interval(test, 0.9)
        inside, widths = test["rating"].between(bounds["lower"], bounds["upper"]), bounds["upper"] - bounds["lower"]
        print_row(
            name,
            f"{inside.mean():.1%}",
            "{:.1%}, {:.1%}".format(*outer_quarters(inside, counts)),
            "{:.1f}, {:.1f}".format(*outer_quarters(widths, spreads)),
        )


def _print_errors(predictions: dict[str, Any], test: pd.DataFrame) -> None:
    errors = {name: each - test["rating"].to_numpy() for name, each in predictions.items()}
    gaps = [paired_differences(test["user"].to_numpy(), errors, reference) for reference in (_PAPER, _BEST)]
    print_header("model", "test RMSE", "MAE", "RMSE less the paper's setting's (95% interval)", "less `best`'s")
    for name in sorted(predictions, key=lambda name: rmse(predictions[name], test)):
        cells = ["{:+.4f} ({:+.4f} to {:+.4f})".format(*gap[name]) if any(gap[name]) else "" for gap in gaps]
        print_row(name, f"{rmse(predictions[name], test):.4f}", f"{np.abs(errors[name]).mean():.4f}", *cells)


def jester(with_peers: bool = True) -> None:
    """The winners of the sweeps `best` and `quick`, and two plain fits, beside other models on one split of Jester."""
    peers: dict[str, Callable[..., np.ndarray]] = {}
    if with_peers:
        peers = {name: peer for name, (module, peer) in LIBRARY_PEERS.items() if is_installed(module)}
        peers["a full-covariance Gaussian, fitted by EM"] = gaussian
    with shards_of("jester") as shards:
        train, validation, test = frames = frames_of(shards)
    with scratch() as workspace:
        models = {}
        for name, spec in {_BEST: "best", "`osdl sweep`": "quick"}.items():
            result = osdl.run_sweep(spec, "jester", workspace=workspace, quiet=True)
            models[name] = osdl.load(result["best"]["model_uri"], workspace=workspace)
        models["`osdl.fit(train, validation)`"] = osdl.fit(train, validation)
        models[_PAPER] = osdl.OSDL().fit(train, validation)
        predictions = {name: model.predict(test) for name, model in models.items()}
        _print_errors(predictions | {name: peer(train, test) for name, peer in peers.items()}, test)
        bias = result["baselines"]["bias"]
        print_row("the bias baseline", f"{bias['test_rmse']:.4f}", f"{bias['test_mae']:.4f}", "", "")
        _print_intervals(models, frames)

"""Sweep winners against other models on one split of Jester: python benchmarks/accuracy.py

It runs the `quick` and `best` sweeps in the default workspace, unless they have finished there.
"""

import numpy as np
import peers
from common import Frames, frames_of, rmse, shards_of, timed

import osdl
from osdl.metrics.bootstrap import paired_differences

PAPER = "osdl, the paper's best setting"


def coverage(model: osdl.OSDL, frames: Frames) -> None:
    bounds = model.predict_interval(frames.test, 0.9)
    inside = frames.test["rating"].between(bounds["lower"], bounds["upper"])
    counts = frames.test["user"].map(frames.train.groupby("user").size())
    spreads = frames.test["user"].map(frames.train.groupby("user")["rating"].std())
    widths = bounds["upper"] - bounds["lower"]

    def ends(values: np.ndarray, by: np.ndarray) -> tuple[float, float]:
        return values[by <= np.quantile(by, 0.25)].mean(), values[by >= np.quantile(by, 0.75)].mean()

    print(
        "90% intervals cover {:.1%}: {:.1%} for the lightest quarter of raters, "
        "and {:.1%} for the heaviest. "
        "They are {:.1f} wide for the steadiest quarter, "
        "and {:.1f} for the most erratic.".format(inside.mean(), *ends(inside, counts), *ends(widths, spreads))
    )


def main() -> None:
    with shards_of("jester") as shards:
        frames = frames_of(shards)
    train, validation, test = frames
    models = {
        f"osdl, `{name}`": osdl.load(osdl.run_sweep(name, "jester")["best"]["model_uri"]) for name in ("best", "quick")
    }
    models["`osdl.fit`"], seconds = timed(lambda: osdl.fit(train, validation))
    print(f"osdl.fit took {seconds:.0f} s.")
    models[PAPER] = osdl.OSDL().fit(train, validation)
    predictions = {name: model.predict(test) for name, model in models.items()}
    predictions["full-covariance Gaussian, by EM"] = peers.gaussian(train, test)
    if peers.installed("lenskit", "surprise"):
        predictions["LensKit BiasedMF"] = peers.lenskit_biased_mf(train, test)
        predictions["Surprise KNNBaseline"] = peers.surprise_knn(train, test)

    errors = {name: each - test["rating"].to_numpy() for name, each in predictions.items()}
    gaps = [paired_differences(test["user"].to_numpy(), errors, reference) for reference in (PAPER, "osdl, `best`")]
    print("| model | RMSE | MAE | RMSE minus the paper's setting | RMSE minus `best` |\n" + "| --- " * 5 + "|")
    for name in sorted(predictions, key=lambda name: rmse(predictions[name], test)):
        cells = ["{:+.4f} [{:+.4f}, {:+.4f}]".format(*gap[name]) if any(gap[name]) else "" for gap in gaps]
        scores = f"{rmse(predictions[name], test):.4f} | {np.abs(errors[name]).mean():.4f}"
        print(f"| {name} | {scores} | {' | '.join(cells)} |")
    for name, model in models.items():
        print(name, end=": ")
        coverage(model, frames)


if __name__ == "__main__":
    main()

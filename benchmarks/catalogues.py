"""osdl beside myfm, on one split of each file: python benchmarks/catalogues.py RATINGS_FILE...

All models learn from the training part alone. With --parts, it also measures what the variational trainer gains
from its structure, from κ and from the neighbour corrections.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import peers
from common import Frames, frames_of, rmse, shards_of, timed

import osdl


def compare(source: str, shards: Path, frames: Frames) -> None:
    train, validation, test = frames
    osdl.fit(train.head(2000), ranking=False)  # loads the kernels
    rows = {}
    if peers.installed("myfm"):
        predictions, seconds = timed(lambda: peers.myfm_regressor(train, test))
        rows["myfm"] = rmse(predictions, test), seconds
    calls: dict[str, dict[str, Any]] = {
        "osdl.fit(train, ranking=False)": {"ranking": False},
        "osdl.fit(train, validation, ranking=False)": {"validation": validation, "ranking": False},
        "osdl.fit(train)": {},
    }
    for name, options in calls.items():
        predictions, seconds = timed(lambda options=options: osdl.fit(train, **options).predict(test))  # type: ignore[misc]
        rows[f"`{name}`"] = rmse(predictions, test), seconds
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as workspace:
        result, seconds = timed(lambda: osdl.run_sweep("quick", shards, workspace=workspace, quiet=True))
    rows[f"`osdl sweep`, {result['trials']} trials"] = result["best"]["test_rmse"], seconds
    print(f"\n{source}: bias baseline {result['baselines']['bias']['test_rmse']:.4f}, winner {result['best']['trial']}")
    print("| model | RMSE | minus myfm's | seconds | share of myfm's |\n" + "| --- " * 5 + "|")
    for name, (error, seconds) in rows.items():
        reference = rows.get("myfm", (float("nan"),) * 2)
        print(f"| {name} | {error:.4f} | {error - reference[0]:+.4f} | {seconds:.1f} | {seconds / reference[1]:.2f} |")


def parts(frames: Frames) -> None:
    singles = osdl.Groups([[atom] for atom in range(15)])
    variants: dict[str, dict[str, Any]] = {
        "15 atoms, no penalty to speak of": {},
        "tree, κ = 2^-10": {"kappa": 2**-10},
        "tree, κ = 2^-6": {"kappa": 2**-6},
        "tree, κ = 2^-3": {"kappa": 2**-3},
        "each atom its own group, κ = 2^-6": {"kappa": 2**-6, "structure": singles},
        "toroid 4 × 4, radius 1, κ = 2^-6": {"kappa": 2**-6, "structure": osdl.Toroid(4, 1)},
        "the best neighbour correction": {"correction": ["S1", "S2", "S1_0", "S2_0"]},
    }
    usual: dict[str, Any] = {"structure": osdl.Tree(4), "kappa": 1e-12, "correction": "none", "trainer": "variational"}
    for name, changes in variants.items():
        model = osdl.OSDL(**usual | changes).fit(frames.train, frames.validation)
        print(f"| {name} | {rmse(model.predict(frames.test), frames.test):.4f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="+")
    parser.add_argument("--parts", action="store_true")
    arguments = parser.parse_args()
    for source in arguments.sources:
        with shards_of(source) as shards:
            frames = frames_of(shards)
            compare(source, shards, frames)
        if arguments.parts:
            parts(frames)


if __name__ == "__main__":
    main()

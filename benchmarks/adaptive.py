"""Adaptive search over the paper's ranges, against the paper's grid.

    python benchmarks/adaptive.py [--workspace DIR] [--name jester-paper] [--trials 60]

A finished `paper` sweep of that name in the workspace is used as it is. Otherwise it is run first, which takes long.
Work is the processor time of all trials. The target is to come within 0.002 of the grid's validation RMSE for a
quarter of its work.
"""

import argparse
from typing import Any

import osdl
from osdl.sweep.spec import presets
from osdl.sweep.spec.text import parse_yaml


def adaptive_spec(trials: int) -> dict[str, Any]:
    """The `paper` preset with κ as a range. ρ stays a list, as it holds 0 beside powers of two."""
    paper = parse_yaml(presets()["paper"].read_text())
    return paper | {"kappa": {"log": ["2^-14", 2]}, "search": {"adaptive": trials}, "early_stopping": True}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--workspace")
    parser.add_argument("--data", default="jester")
    parser.add_argument("--name", default="jester-paper", help="the name of the grid's sweep")
    parser.add_argument("--trials", type=int, default=60)
    given = parser.parse_args()
    grid = osdl.run_sweep("paper", given.data, name=given.name, workspace=given.workspace)
    name = f"{given.name}-adaptive-{given.trials}"
    adaptive = osdl.run_sweep(adaptive_spec(given.trials), given.data, name=name, workspace=given.workspace)
    for label, result in {"grid": grid, "adaptive": adaptive}.items():
        best = result["best"]
        print(
            f"{label}: {result['trials']:,} trials, {result['stopped_early']:,} stopped early, "
            f"{result['seconds']['work']:,.0f} s of work, validation RMSE {best['val_rmse']:.4f}, "
            f"test RMSE {best['test_rmse']:.4f}, {best['params']}"
        )
    print(
        f"adaptive minus grid: {adaptive['best']['val_rmse'] - grid['best']['val_rmse']:+.4f} in validation RMSE, "
        f"for {adaptive['seconds']['work'] / grid['seconds']['work']:.1%} of the work"
    )


if __name__ == "__main__":
    main()

"""Whether early stopping keeps each structure's winner: python benchmarks/stopping.py [GRID...]

Each grid runs with stopping on and off, in the default workspace.
"""

import sys
from typing import Any

import osdl
from osdl.report.collect import collect
from osdl.tracking.client import connected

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


def main() -> None:
    for grid in sys.argv[1:] or GRIDS:
        best, results = {}, {}
        for state in ("on", "off"):
            spec, name = {**GRIDS[grid], "early_stopping": state}, f"stopping-{grid}-{state}"
            results[state] = osdl.run_sweep(spec, "jester", name=name, quiet=True)
            with connected(results[state]["tracking_uri"]) as client:
                best[state] = collect(client, name).finished.groupby("structure")["val_rmse"].min()
        on = results["on"]
        print(
            f"{grid}: {on['stopped_early']} of {on['trials']} stopped, {on['coding_share']:.0%} of the coding work, "
            f"largest loss in a structure's validation RMSE {(best['on'] - best['off']).max():.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main()

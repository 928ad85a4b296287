"""The default sweep against the biases and a tuned Surprise SVD: python benchmarks/long_tails.py RATINGS_FILE"""

import sys
from itertools import product

import peers
from common import frames_of, rmse, shards_of

import osdl


def main() -> None:
    result = osdl.run_sweep("quick", sys.argv[1], quiet=True)
    print(f"bias baseline: {result['baselines']['bias']['test_rmse']:.4f}")
    print(f"osdl: {result['best']['test_rmse']:.4f} in {result['seconds']['total']:.0f} s ({result['best']['trial']})")
    if peers.installed("surprise"):
        with shards_of(sys.argv[1]) as shards:
            train, validation, test = frames_of(shards)
        grid = [
            {"n_epochs": epochs, "lr_all": 0.01, "reg_all": weight}
            for epochs, weight in product((20, 50, 100), (0.05, 0.1, 0.15))
        ]
        best = min(grid, key=lambda options: rmse(peers.surprise_svd(train, validation, **options), validation))
        print(
            f"Surprise SVD, best of {len(grid)} on validation: "
            f"{rmse(peers.surprise_svd(train, test, **best), test):.4f} {best}"
        )


if __name__ == "__main__":
    main()

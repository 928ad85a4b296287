"""Find the best model for some ratings, train it on all of them, and write every user's top ten.

python pipelines/train_and_recommend.py ratings.csv recommendations.parquet
"""

import argparse
import sys
from pathlib import Path

import osdl


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", help="jester, demo, a ratings file, or shards")
    parser.add_argument("out", type=Path, help="a Parquet file")
    parser.add_argument("--spec", default="quick")
    arguments = parser.parse_args()

    result = osdl.run_sweep(arguments.spec, arguments.data, refit=True)
    partial = arguments.out.with_name(f".{arguments.out.name}.partial")
    osdl.load(result["refit"]["model_uri"]).recommend(n=10).to_parquet(partial)
    partial.replace(arguments.out)  # so that a reader never sees half of it
    print(f"Wrote {arguments.out}. Before its refit, the winner's test RMSE was {result['best']['test_rmse']:.4f}.")


if __name__ == "__main__":
    try:
        main()
    except osdl.OsdlError as error:
        sys.exit(f"Error: {error}")

"""How much `evaluate` lowers nDCG by counting validation items as misses: python benchmarks/validation_misses.py FILE

FILE has ratings, which are split as `osdl ingest` splits them. The same model's lists are measured with the
validation items among the candidates, as `evaluate` has them, and without, as `recommend` gives them.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import osdl
from osdl.data.ingest import ingest
from osdl.fitting.parts import shard_parts

K = 10


def ndcg(lists: pd.DataFrame, liked: pd.DataFrame) -> float:
    discounts, counts = 1 / np.log2(np.arange(2, K + 2)), liked.groupby("user").size()
    hits = lists.merge(liked[["user", "item"]])
    gains = pd.Series(discounts[hits["rank"] - 1]).groupby(hits["user"]).sum().reindex(counts.index, fill_value=0)
    return float(np.mean(gains / np.cumsum(discounts)[np.minimum(counts, K) - 1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    warnings.simplefilter("ignore", osdl.FallbackWarning)
    with tempfile.TemporaryDirectory() as folder:
        ingest(parser.parse_args().file, shards := Path(folder, "shards"))
        train, validation, test = shard_parts(shards)
    model = osdl.fit(train, validation)
    liked = test[test["rating"] >= model.liked_]
    counted = osdl.evaluate(model, test, K)["ndcg"]
    left_out = ndcg(model.recommend(liked["user"], K), liked)
    print(f"nDCG@{K}: {counted:.4f} with validation items as misses, {left_out:.4f} with them left out")
    print(f"{1 - counted / left_out:.1%} lower")


if __name__ == "__main__":
    main()

"""Time and peak memory of ingesting generated CSV files of 4 and 40 million ratings.

python benchmarks/ingest.py [--ratings 4000000 40000000]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

ITEMS = 100_000
RATINGS_PER_USER = 100
MOST_GIGABYTES = 2.0
MOST_SLOWDOWN = 1.2  # beyond being linear: ten times the ratings in at most 12 times the time

# A process of its own, so that its peak memory is the ingest's alone. Start-up is left out of the time,
# as it would flatter the ratio.
MEASURE = """
import json, resource, sys, time
from osdl.data.ingest import ingest
from osdl.data.readers.report import REPEATS
start = time.perf_counter()
manifest = ingest([sys.argv[1]], sys.argv[2])
seconds = time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
repeats = manifest.understood["dropped"].get(REPEATS, 0)
print(json.dumps({"seconds": seconds, "gigabytes": peak / 1e9, "kept": manifest.ratings, "repeats": repeats}))
"""


def write_ratings(path: Path, ratings: int) -> None:
    """Rows in no order, with a long tail of items and so some repeated pairs: the costly case."""
    rng = np.random.default_rng(0)
    with path.open("wb") as stream:
        for done in range(0, ratings, 500_000):
            rows = min(500_000, ratings - done)
            columns = {
                "user": rng.integers(0, max(1, ratings // RATINGS_PER_USER), rows),
                "item": (ITEMS * rng.random(rows) ** 3).astype(int),
                "rating": rng.integers(1, 11, rows) / 2,
                "timestamp": rng.integers(1_000_000_000, 1_700_000_000, rows),
            }
            csv.write_csv(pa.table(columns), stream, csv.WriteOptions(include_header=done == 0))


def measure(ratings: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory(prefix="osdl-benchmark-") as folder:
        source = Path(folder) / "ratings.csv"
        write_ratings(source, ratings)
        command = [sys.executable, "-c", MEASURE, str(source), str(Path(folder) / "shards")]
        result = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    if result["kept"] + result["repeats"] != ratings:
        sys.exit(f"Of {ratings:,} ratings, only {result['kept'] + result['repeats']:,} are accounted for.")
    print(
        f"{ratings:>12,} ratings  {result['seconds']:6.1f} s  {result['gigabytes']:.2f} GB  "
        f"({result['repeats']:,} repeats dropped)",
        flush=True,
    )
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ratings", type=int, nargs=2, default=[4_000_000, 40_000_000], metavar="N")
    few, many = parser.parse_args().ratings
    small, large = measure(few), measure(many)
    ratio = large["seconds"] / small["seconds"]
    print(f"{many / few:g} times the ratings took {ratio:.1f} times as long.")
    if large["gigabytes"] >= MOST_GIGABYTES or ratio > MOST_SLOWDOWN * many / few:
        sys.exit(f"Missed the target: under {MOST_GIGABYTES:g} GB, and {MOST_SLOWDOWN * many / few:g} times.")


if __name__ == "__main__":
    main()

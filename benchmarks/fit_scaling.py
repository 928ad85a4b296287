"""Time and peak memory of `osdl.fit` on 1 and 10 million generated ratings: python benchmarks/fit_scaling.py

Both have 300,000 items and 100 ratings a user. Each fit runs in a process of its own, which also holds the frame.
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from common import timed
from generated import generated_frame

import osdl

ITEMS = 300_000


def measure(ratings: int, ranking: bool) -> tuple[float, float]:
    osdl.fit(generated_frame(5000, 100, 200), ranking=ranking)  # loads the kernels
    frame = generated_frame(ratings, ratings // 100, ITEMS)
    _, seconds = timed(lambda: osdl.fit(frame, ranking=ranking))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def main() -> None:
    print("| ranking | ratings | seconds | peak GB | time ratio |\n" + "| --- " * 5 + "|")
    for ranking in (False, True):
        first = None
        for ratings in (1_000_000, 10_000_000):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                seconds, peak = pool.submit(measure, ratings, ranking).result()
            first = first or seconds
            print(f"| {ranking} | {ratings:,} | {seconds:.1f} | {peak:.2f} | {seconds / first:.1f} |", flush=True)


if __name__ == "__main__":
    main()

"""Which of the ranker's settings move its lists: python benchmarks/ranker_settings.py DATA [LOG...]

Each row changes one setting, and gives the change in validation nDCG@10 and the seconds that the trial took. The rows
for other seeds show how much of that is chance. The test part is not read.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

from swept_logs import LOGS, shards_of

from osdl.evaluation.list_dataset import load_list_dataset
from osdl.ranking.settings import RankerSettings
from osdl.sweep.worker.rankers import ReusingFitter

FACTORS = {
    "shortlist": (0.5, 2),
    "chosen_items": (5,),
    "networks": (3,),
    "hidden": (2,),
    "rate": (0.5, 2),
    "weight_decay": (0.25, 4),
    "evenness": (0, 2),
    "top_focus": (0, 3),
    "ease_items": (2,),
    "atoms": (2,),
    "neighbours": (2,),
    "reach": (3,),
}


def changes(usual: RankerSettings) -> dict[str, dict[str, Any]]:
    values = usual.to_dict()
    scaled = {f"{name} ×{factor}": {name: values[name] * factor} for name in FACTORS for factor in FACTORS[name]}
    scaled["half_lives ×0.25"] = {"half_lives": tuple(each / 4 for each in values["half_lives"])}
    for name in usual.signals.keys() & {"ease", "transitions", "trend"}:
        scaled[f"{name}'s weight ×3"] = {"signals": usual.signals | {name: 3 * usual.signals[name]}}
    return scaled


def measure(shards: Path) -> None:
    splits, fitter = load_list_dataset(shards).splits, ReusingFitter()
    usual, first = splits.whole_fit(0).default_settings, 0.0
    trials = {"defaults": (usual, 0)} | {
        label: (RankerSettings.from_dict(usual.to_dict() | each), 0) for label, each in changes(usual).items()
    }
    print(f"\n{shards.name}: {len(splits.validation):,} validation users")
    for label, (settings, seed) in (trials | {f"seed {seed}": (usual, seed) for seed in (1, 2)}).items():
        began = time.monotonic()
        state = splits.whole_fit(seed).state(settings=settings, fitter=ReusingFitter() if seed else fitter)
        ndcg = splits.validation.measures(state)["ndcg"].mean()
        first = first or ndcg
        print(f"{ndcg:8.4f} {ndcg / first - 1:+7.1%} {time.monotonic() - began:6.1f} s  {label}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("logs", nargs="*", default=list(LOGS)[:3], help=", ".join(LOGS))
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in given.logs:
            measure(shards_of(name, given.data, Path(folder)))


if __name__ == "__main__":
    main()

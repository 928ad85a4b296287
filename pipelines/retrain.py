"""Sweep today's data, and retrain models:/MODEL@best with the winner's settings.

    python pipelines/retrain.py ratings.csv --model shop

`osdl.retrain` compares those settings with the model in production, and promotes a fit of all the data. Options that
are not listed below, such as --split time, go to `osdl ingest`. Running it again resumes it, and registers nothing
twice. It exits with 0 if the new model is in production, with 3 if the old one was kept, and with 1 on an error.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import osdl

KEPT = 3


def ingest(data: str, shards: Path, options: list[str]) -> str:
    """Returns the fingerprint of the ratings and their split."""
    command = [sys.executable, "-m", "osdl", "ingest", data, "--out", str(shards), "--json", *options]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(1)
    return json.loads(done.stdout)["fingerprint"]


def objections(comparison: dict[str, Any], metric: str, tolerance: float) -> list[str]:
    """The ways in which the new model is worse. Where the sweep went by errors, lists count only beyond chance."""
    found, differences = [], comparison["differences"]
    if metric != "ndcg" and differences[metric][0] > tolerance:
        found.append(f"its {metric.upper()} is higher")
    if differences["ndcg"][0] < -tolerance if metric == "ndcg" else differences["ndcg"][2] < 0:
        found.append("its nDCG is lower")
    return found


def describe(comparison: dict[str, Any], metric: str) -> str:
    new, old, figures = comparison["model"], comparison["other"], []
    for name in dict.fromkeys((metric, "ndcg")):
        label, (_, low, high) = "nDCG" if name == "ndcg" else name.upper(), comparison["differences"][name]
        figures.append(
            f"the new {label} is {new[name]:.4f} against {old[name]:.4f} (difference {low:+.4f} to {high:+.4f})"
        )
    return (
        f"On {comparison['ratings']:,} test {new['feedback']} that neither model learned from "
        f"({comparison['left_out']:,} left out), {', and '.join(figures)}."
    )


def promote_if_no_worse(
    candidate: str, name: str, test: Any, metric: str = "rmse", tolerance: float = 0.0, **store: Any
) -> bool:
    """For programs that import this file. It promotes `candidate` as it is, with none of the rows that it lacks."""
    try:
        current = osdl.load(f"models:/{name}@best", **store)
    except LookupError:
        print(f"There is no model '{name}' yet, so there is nothing to beat.")
    else:
        comparison = osdl.compare_models(osdl.load(candidate, **store), current, test)
        print(describe(comparison, metric))
        if found := objections(comparison, metric, tolerance):
            print(f"Kept models:/{name}@best. The new model, {candidate}, is worse: {', and '.join(found)}.")
            return False
    promoted = osdl.promote(candidate, name, **store)
    print(f"Promoted {candidate}: {promoted['model_uri']} is version {promoted['version']}.")
    return True


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("data", help="a file or a folder with all ratings or events, old and new")
    parser.add_argument("--model", required=True, help="the name that production loads")
    parser.add_argument("--spec", default="quick", help="a preset or a YAML file (default: quick)")
    parser.add_argument(
        "--tolerance", type=float, default=0.0, help="how much more error, or less nDCG, is no worse (default: 0)"
    )
    parser.add_argument("--events", help="as for `osdl retrain`")
    parser.add_argument("--workspace", help="as for `osdl sweep`")
    parser.add_argument("--tracking-uri", help="as for `osdl sweep`")
    arguments, ingest_options = parser.parse_known_args()

    home = Path(arguments.workspace or os.environ.get("OSDL_WORKSPACE") or "osdl-workspace").expanduser()
    shards = home / "data" / f"retrain-{Path(arguments.model).name}"
    fingerprint = ingest(arguments.data, shards, ingest_options)
    name = f"{arguments.model}-{Path(arguments.spec).stem}-{fingerprint[:8]}"
    tracking_uri = arguments.tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
    store: dict[str, Any] = {"workspace": home, "tracking_uri": tracking_uri}
    winner = osdl.run_sweep(arguments.spec, shards, name=name, **store)["best"]["model_uri"]
    result = osdl.retrain(
        arguments.model, shards, events=arguments.events, like=winner, tolerance=arguments.tolerance, **store
    )
    is_kept = result["outcome"] == "kept"
    print(result["reason"])
    print(f"{'Kept' if is_kept else 'Promoted'} {result['model_uri']}, which is version {result['version']}.")
    return KEPT if is_kept else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except osdl.OsdlError as error:
        sys.exit(f"Error: {error}")

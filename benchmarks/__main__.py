"""The command line. The measure `a-b` is the function `a_b` of its subject's module, with a flag for each argument."""

import argparse
import inspect
import os
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

# For each module, its measures. Only the module that is asked for is imported, as some need optional packages.
SUBJECTS = {
    "lists": {
        "logs": "osdl.fit on four public logs, beside tuned peers",
        "purchases": "what a target gains on Taobao, and what guests add on Online Retail",
        "new-items": "what item features add to lists",
    },
    "pages": {"pages": "baskets, search results and audiences on Online Retail, beside simple peers"},
    "sequences": {
        "sequences": "a sweep of sequence models, or of another spec, beside osdl.fit",
        "sequence-training": "an epoch's time beside SASRec's, and what the paper's structure adds",
    },
    "ratings": {
        "films": "RMSE on MovieLens and MovieTweetings beside myfm, and what the structure adds",
        "features": "what item features add to predicted ratings",
        "rating-lists": "lists from ratings, beside tuned EASE and ALS",
        "jester": "RMSE and prediction intervals on Jester, beside other models",
    },
    "serving": {
        "list-speed": "the time of one list, and of 10,000 beside implicit's ALS",
        "serving": "requests a second, latency, and a minute of load with a killed worker",
        "batch-lists": "lists for 300,000 users on one Ray node and on two",
    },
    "live": {
        "live-lists": "lists while events are replayed one at a time, beside a trending list",
        "ab-tests": "how often osdl.experiment is right, on simulated users",
    },
    "live_server": {"live-server": "a server with an event store: writes, lists, delay and crashes"},
    "updates": {"updates": "how close small updates stay to a fresh fit, and what they cost"},
    "sweeps": {
        "sweep-times": "the presets quick and paper on Jester, and the gain from a second node",
        "early-stopping": "what early stopping saves, and whether it keeps each structure's winner",
        "coding-speed": "the paper's trainer, beside plain NumPy and other libraries",
    },
    "scale": {
        "large-ratings": "time and memory of osdl.fit on up to 20 million rows",
        "large-logs": "time and memory of osdl fit --workers 2 on 10 and 100 million events",
        "large-nodes": "the fit of a large log on one Ray node and on two",
        "large-server": "start-up and memory of osdl serve with those models",
        "large-copies": "nDCG on 24 copies of Gowalla, beside a fit that samples nothing",
    },
    "generated": {"generate": "no measure: writes shards of synthetic ratings of any size"},
}


def _count(text: str) -> int:
    return int(float(text))


def _absolute(text: str) -> Path:
    """Links are not followed, as a virtual environment's Python is one."""
    return Path(text).absolute()


# For each argument that a measure may have: its flag, and how that is parsed. The default is the function's.
ARGUMENTS: dict[str, tuple[str, dict[str, Any]]] = {
    "names": ("names", {"nargs": "*", "metavar": "NAME", "help": "measure only these"}),
    "with_peers": ("--no-peers", {"dest": "with_peers", "action": "store_false", "help": "leave the peers out"}),
    "spec": ("--spec", {"help": "a preset or a YAML file (default: %(default)s)"}),
    "exhaustive": ("--exhaustive", {"action": "store_true", "help": "also sweep with no early stopping"}),
    "folder": ("--folder", {"type": _absolute, "help": "keeps the logs and their models (default: DATA/generated)"}),
    "events": ("--events", {"nargs": "+", "type": _count, "help": "the sizes of the logs, such as 1e7 1e8"}),
    "released": ("--released", {"type": _absolute, "metavar": "PYTHON", "help": "a Python with release e416acb"}),
    "out": ("out", {"type": _absolute, "metavar": "OUT", "help": "the folder for the shards"}),
    **{
        name: (f"--{name}", {"type": _count, "help": "default: %(default)s"})
        for name in ("ratings", "users", "items", "seed")
    },
}


def _listing() -> str:
    lines = []
    for subject, measures in SUBJECTS.items():
        lines.append(f"{subject.replace('_', ' ')}:")
        lines += [f"  {name:19}{summary}" for name, summary in measures.items()]
    return "\n".join(lines)


def _parser(prog: str, description: str | None, **options: Any) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog, description=description, formatter_class=argparse.RawDescriptionHelpFormatter, **options
    )
    parser.add_argument(
        "--data",
        type=_absolute,
        default=Path(__file__).resolve().parents[1] / "data",
        help="the folder of data sets, laid out as data/README.md says (default: the checkout's data)",
    )
    return parser


def _measure_parser(name: str, measure: Callable[..., None]) -> argparse.ArgumentParser:
    parser = _parser(f"python -m benchmarks {name}", inspect.getdoc(measure))
    for argument in inspect.signature(measure).parameters.values():
        if argument.name != "data":
            flag, options = ARGUMENTS[argument.name]
            parser.add_argument(flag, default=argument.default, **options)
    return parser


def main(words: Sequence[str] | None = None) -> None:
    subjects = {name: subject for subject, measures in SUBJECTS.items() for name in measures}
    parser = _parser(
        "python -m benchmarks",
        "Runs one measure, and prints its tables as Markdown. MEASURE --help gives its method and its options.",
        usage="%(prog)s MEASURE [--data DATA] [options]",
        epilog=_listing(),
    )
    parser.add_argument("measure", choices=subjects, metavar="MEASURE", help="one of those below")
    parser.add_argument("rest", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    chosen = parser.parse_args(words)
    measure = getattr(import_module(f"benchmarks.{subjects[chosen.measure]}"), chosen.measure.replace("-", "_"))
    given = _measure_parser(chosen.measure, measure).parse_args(chosen.rest, argparse.Namespace(data=chosen.data))

    # A measure starts its own Ray, MLflow and servers, and must not use the caller's.
    for variable in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "OSDL_SERVE_TOKEN"):
        os.environ.pop(variable, None)
    if (given.data / "jester").is_dir():
        os.environ["OSDL_JESTER_DIR"] = str(given.data / "jester")
    warnings.simplefilter("ignore", UserWarning)
    measure(**{name: getattr(given, name) for name in inspect.signature(measure).parameters})


if __name__ == "__main__":
    main()

"""Reading a spec from a preset, a file or a mapping."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from osdl.core.checks import choice, whole_number
from osdl.core.errors import OsdlError, check_format_version, suggest
from osdl.ratings.registry import TRAINERS
from osdl.ratings.settings import METRICS, PAPER_SCHEMES, CorrectionGrid, Settings
from osdl.ratings.structures import STRUCTURES, Groups, Structure, Toroid, Tree
from osdl.sweep.objective import NDCG
from osdl.sweep.spec.ranker import parse_ranker
from osdl.sweep.spec.search import AdaptiveSearch, Range, parse_range, parse_search
from osdl.sweep.spec.sequence import parse_sequence
from osdl.sweep.spec.spec import AXES, EarlyStopping, Spec
from osdl.sweep.spec.text import (
    AUTO,
    first_tab_indent,
    is_auto,
    listed,
    mapping,
    parse_number,
    parse_numbers,
    parse_switch,
    parse_yaml,
)

FORMAT_VERSION = 1
MAX_TRIALS = 100_000
MAX_SPEC_BYTES = 1_000_000
_AUTO_STRUCTURES = (Toroid(10, 3), Toroid(10, 4), Tree(4), Tree(5))
_CAN_BE_AUTO = ("kappa", "rho", "centering", "ridge", "passes", "trainer", "prior_ridge")
_RATING_KEYS = ("structures", *AXES, "correction", "blend", "finalists")
_LIST_KEYS = ("ranker", "sequence", "fallback", "search", "early_stopping")
_KEYS = (*_RATING_KEYS, *_LIST_KEYS, "events", "ranking", "metric", "seed", "version")


def _groups(value: Any) -> Groups:
    given = mapping(value if isinstance(value, dict) else {"groups": value}, "groups", ("groups", "weights"))
    members = [parse_numbers(group, "groups") for group in listed(given.get("groups", []), "groups")]
    weights = given.get("weights")
    if weights is not None and str(weights).lower() != "none":
        parsed = [parse_numbers(entry, "weights") for entry in listed(weights, "weights")]
        return Groups(members, [entry[0] if len(entry) == 1 else entry for entry in parsed])  # type: ignore[arg-type]
    return Groups(members)  # type: ignore[arg-type]


def _structures(value: Any) -> tuple[Structure, ...]:
    if is_auto(value, "structures"):
        return _AUTO_STRUCTURES
    structures: list[Structure] = []
    for entry in listed(value, "structures"):
        entry = {entry: {}} if isinstance(entry, str) else entry
        entry = {kind: sizes or {} for kind, sizes in entry.items()} if isinstance(entry, dict) else entry
        for kind, sizes in mapping(entry, "structures", STRUCTURES).items():
            if kind == "groups":
                structures.append(_groups(sizes))
                continue
            given = mapping(sizes, kind, [size.name for size in fields(STRUCTURES[kind])])
            values = [set(parse_numbers(numbers, f"{kind}.{name}")) for name, numbers in given.items()]
            _check_size(prod(map(len, values)))
            structures += [
                STRUCTURES[kind](**dict(zip(given, chosen, strict=True))) for chosen in product(*map(sorted, values))
            ]
    return tuple(dict.fromkeys(listed(structures, "structures")))


def _axis(name: str, value: Any) -> Any:
    entries = listed(value, name)
    if name in _CAN_BE_AUTO and is_auto(value, name):
        return AUTO
    if name == "trainer":  # the ridge trainer is asked for by a `ridge` above 0
        return tuple(dict.fromkeys(choice(name, entry, [x for x in TRAINERS if x != "ridge"]) for entry in entries))
    values: list[Any] = entries if name == "centering" else parse_numbers(value, name)
    return tuple(dict.fromkeys(getattr(Settings(**{name: entry}), name) for entry in values))


def _correction(value: Any, metric: Any) -> CorrectionGrid:
    given = mapping(value if isinstance(value, dict) else {"scheme": value}, "correction", ("scheme", "beta", "gamma"))
    gamma = given.get("gamma", "fit")
    if isinstance(gamma, dict):
        gamma = {
            name: parse_numbers(entry, name) for name, entry in mapping(gamma, "gamma", ("gamma0", "gamma1")).items()
        }
    beta = parse_numbers(given["beta"], "beta") if "beta" in given else None
    return CorrectionGrid.of(given.get("scheme", PAPER_SCHEMES), beta, gamma, metric)


def _early_stopping(value: Any) -> EarlyStopping | None:
    if not isinstance(value, dict):
        return EarlyStopping() if parse_switch("early_stopping", value) else None
    given = mapping(value, "early_stopping", ("group_by", "first_rung"))
    names = given.get("group_by", "structure")
    aliases = {"r": "batch_size", "structures": "structure"}
    group_by = [
        choice("group_by", aliases.get(str(name).lower(), name), ("structure", *AXES))
        for name in (names if isinstance(names, list | tuple) else [names])
    ]
    first = (
        whole_number("first_rung", parse_number(given["first_rung"], "first_rung"), 1)
        if "first_rung" in given
        else None
    )
    return EarlyStopping(tuple(dict.fromkeys(group_by)), first)


def _check_size(trials: int) -> None:
    if trials > MAX_TRIALS:
        raise OsdlError(f"The grid has {trials:,} trials, and the limit is {MAX_TRIALS:,}. List fewer values.")


def parse_spec(content: Any, name: str = "sweep") -> Spec:
    if isinstance(content, dict) and "version" in content:
        version = whole_number("version", parse_number(content["version"], "version"), 1)
        check_format_version("The spec", version, FORMAT_VERSION)
    given = mapping(content, "the spec", _KEYS)
    usual = NDCG if given.keys() & {"ranker", "sequence"} else "rmse"
    metric = choice("metric", given.get("metric", usual), (*METRICS, NDCG))
    spec = _for_lists(given, name) if metric == NDCG else _for_ratings(given, name)
    if "events" in given:
        own = mapping(given["events"], "events", _LIST_KEYS)
        return replace(spec, on_events=_for_lists(own | {"seed": spec.seed}, name))
    if given.keys() & {*_RATING_KEYS, "metric", "ranker", "sequence"} or isinstance(given.get("early_stopping"), dict):
        return spec
    return replace(spec, on_events=_for_lists(given | {"ranking": True}, name))


def _check_ranges(ranges: dict[str, Range], adaptive: AdaptiveSearch | None) -> None:
    if ranges and not adaptive:
        raise OsdlError(
            f"{next(iter(ranges))} is a range, which a grid cannot cover. Add `search: {{adaptive: 60}}`, "
            "or list the values in brackets."
        )


def _for_lists(given: dict[str, Any], name: str) -> Spec:
    if others := [key for key in _RATING_KEYS if key in given]:
        raise OsdlError(
            f"A spec with `metric: ndcg`, `ranker` or `sequence` searches for lists, so it has no use for "
            f"{', '.join(others)}. Leave that out: ratings are then predicted as by osdl.fit."
        )
    if not parse_switch("ranking", given.get("ranking", True)):
        raise OsdlError("A search for lists tries rankers, so it cannot have `ranking: false`. Leave that out.")
    if isinstance(given.get("early_stopping"), dict):
        raise OsdlError("With `metric: ndcg`, all trials compete at one rung. Write early_stopping as true or false.")
    shared = _for_ratings({key: given[key] for key in ("search", "early_stopping", "seed") if key in given}, name)
    if "ranker" in given and "sequence" in given:
        raise OsdlError("A sweep searches `ranker` or `sequence`, not both. Leave one out, or make two sweeps.")
    axes = parse_sequence(given["sequence"]) if "sequence" in given else parse_ranker(given.get("ranker", AUTO))
    ranges = {axis: each for axis, each in axes.items() if isinstance(each, Range)}
    _check_ranges(ranges, shared.adaptive)
    axes |= {axis: (each.typical,) for axis, each in ranges.items()}
    _check_size(prod(3 if values == AUTO else len(values) for values in axes.values()))
    if "sequence" not in given:
        _refuse_fallback(given)
        return replace(shared, ranker=axes, ranges=ranges)
    own = mapping(given.get("fallback"), "fallback", ("ranker", "search", "early_stopping"))
    fallback = _for_lists(own | {"seed": shared.seed}, name) if own else None
    return replace(shared, sequence=axes, ranges=ranges, fallback=fallback)


def _refuse_fallback(given: dict[str, Any]) -> None:
    if "fallback" in given:
        raise OsdlError("`fallback` says what to search where `sequence` cannot be, so it needs that key beside it.")


def _for_ratings(given: dict[str, Any], name: str) -> Spec:
    for key in given.keys() & {"ranker", "sequence"}:
        raise OsdlError(f"`{key}` changes only the lists, so it needs `metric: ndcg`. Write that, or leave it out.")
    _refuse_fallback(given)
    adaptive = parse_search(given.get("search", "grid"))
    ranges = {axis: parse_range(axis, given[axis]) for axis in AXES if isinstance(given.get(axis), dict)}
    _check_ranges(ranges, adaptive)
    given = given | {axis: each.typical for axis, each in ranges.items()}
    spec = Spec(
        _structures(given["structures"]) if "structures" in given else (Toroid(), Tree()),
        {axis: _axis(axis, given[axis]) if axis in given else default for axis, default in AXES.items()},
        _correction(given.get("correction"), given.get("metric", "rmse")),
        _early_stopping(given.get("early_stopping", True)),
        whole_number("finalists", parse_number(given.get("finalists", 2), "finalists"), 1),
        whole_number("seed", parse_number(given.get("seed", 0), "seed"), 0, 2**32 - 1),
        name,
        auto_structures=is_auto(given.get("structures"), "structures"),
        blend=parse_switch("blend", given.get("blend", False)),
        ranking=parse_switch("ranking", given.get("ranking", False)),
        adaptive=adaptive,
        ranges=ranges,
    )
    _check_size(
        len(spec.structures)
        * prod(
            5 if values == AUTO and axis == "kappa" else 1 if values == AUTO else len(values)
            for axis, values in spec.axes.items()
        )
    )
    return spec


def presets() -> dict[str, Path]:
    package = Path(__file__).parents[2]
    folder = package / "presets" if (package / "presets").is_dir() else package.parent / "tune"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def load_spec(source: str | os.PathLike[str] | Mapping[str, Any] | Spec) -> Spec:
    """From a preset's name, a YAML file, or a mapping with the same keys."""
    from osdl.data.readers import ReadWarning, decode_text

    if isinstance(source, Spec):
        return source
    if isinstance(source, Mapping):
        return parse_spec(dict(source))
    path = presets().get(str(source), Path(source).expanduser())
    if not path.is_file():
        raise OsdlError(f"'{source}' is neither a spec file nor a preset. {suggest(source, presets())}")
    if path.stat().st_size > MAX_SPEC_BYTES:
        raise OsdlError(f"{path} is too large for a spec (over {MAX_SPEC_BYTES:,} bytes). Ratings go after --data.")
    text = decode_text(path.read_bytes(), str(path))
    tab = first_tab_indent(text)
    tab_note = (
        f"Line {tab} is indented with a tab, which is read as two spaces. Indent with spaces only." if tab else ""
    )
    try:
        content = parse_yaml(text)
        if content in (None, "", {}):
            raise OsdlError(
                f"The spec is empty. Give it at least one key, such as `kappa: auto`, or use a preset: "
                f"{', '.join(presets())}."
            )
        spec = parse_spec(content, path.stem)
    except OsdlError as error:
        raise OsdlError(f"{path}: {error} {tab_note}".rstrip()) from None
    if tab:
        warnings.warn(f"{path}: {tab_note}", ReadWarning, stacklevel=2)
    return spec

"""Models that an earlier release pickled.

`imports` finds a class for each pickled object, but the object keeps its old attributes. So a model's state is read
here as plain data, into the parts of the file that its release would have saved.
"""

from collections.abc import Callable
from typing import Any

from osdl.compat.model_files import Parts
from osdl.core.arrays import Arrays, grouped
from osdl.core.json_arrays import json_array


class Withdrawn:
    """Stands in for a pickled class that no longer exists."""


def upgraded(pickled: dict[str, Any], state_from_parts: Callable[..., Any]) -> dict[str, Any]:
    """The attributes of an `OSDL` of any release, as this release has them."""
    state = pickled.get("_state")
    if state is None or "parameters" in vars(state):
        return pickled
    return pickled | {"_state": state_from_parts(*_state_parts(vars(state)))}


def _arrays(old: Any) -> Arrays:
    return {name: array for name, array in vars(old).items() if hasattr(array, "dtype") and name != "places"}


def _drop_features(header: dict[str, Any]) -> None:
    """A baseline's link to the features had another name, which `to_parts` takes for a value. Loading makes it anew."""
    header.get("baseline", {}).pop("facts", None)
    for each in (*header.get("members", ()), *([header["recent"]["settled"]] if "recent" in header else ())):
        _drop_features(each)


def _state_parts(whole: dict[str, Any]) -> Parts:
    state = vars(whole["learned"]) if whole.get("learned") else whole
    predictor = state["predictor"]
    parts: Parts = predictor.to_parts() if predictor else ({}, {})
    header, arrays = parts
    _drop_features(header)
    header |= {"format_version": 3 if "feedback" in state else 2, "predictor": predictor and predictor.kind}
    header |= {"grid": state["grid"].to_dict(), "scale": whole["scale"], "hints": whole.get("hints", {})}
    if "feedback" in state:
        header["feedback"] = dict(vars(state["feedback"]))
    if state.get("ranker"):
        header["ranker"], own = _ranker_parts(vars(state["ranker"]))
        arrays |= grouped("ranker", own)
    for name in ("item_facts", "user_facts"):
        if state.get(name):
            header[name], own = state[name].to_parts()
            arrays |= grouped(name, own)
    if backlog := whole.get("backlog"):
        header["has_backlog"] = True
        new = {name: whole[name].texts[len(state[name]) :].tolist() for name in ("users", "items")}
        arrays |= grouped("backlog", {"new_ids": json_array(new), "users": backlog.users, **_arrays(backlog.rows)})
    for name in filter(state.__contains__, ("users", "items", "held_out_users", "held_out_items")):
        arrays[name] = json_array(list(state[name].texts))
    if "held_out" in state:
        arrays |= grouped("held_out", _arrays(state["held_out"]))
    return header, arrays | grouped("ratings", _arrays(state["ratings"]))


def _ranker_parts(ranker: dict[str, Any]) -> Parts:
    old = vars(ranker["relevance"])
    header = {"seed": old["seed"], "fitted_ratings": old["fitted_ratings"]}
    arrays = grouped("mix", _arrays(ranker.get("second_stage") or ranker["mix"]))
    if "signals" not in old:  # release 0.2
        arrays |= grouped("counts", _arrays(old["counts"])) | {"recent": old["recent"]}
        arrays |= grouped("head", old["head"].to_arrays()) | grouped("links", _walk_arrays(old["links"]))
        return header | {"liked": old["liked"]}, arrays
    for name, signal in old["signals"].items():
        arrays |= grouped(name, _signal_arrays(name, signal))
    header |= {"now": old["now"], "chosen_on": ranker["chosen_on"], "settings": dict(vars(old["settings"]))}
    return header | {"feedback": dict(vars(old["feedback"]))}, arrays


def _signal_arrays(name: str, signal: Any) -> Arrays:
    if name == "walk":
        return _walk_arrays(signal.links)
    inner = vars(signal).get("head") or vars(signal).get("neighbours") or signal
    return dict(inner.to_arrays())


def _walk_arrays(links: Any) -> Arrays:
    return _arrays(links.walk) | {"cosines": links.cosines}

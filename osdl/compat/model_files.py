"""Model files of earlier formats, brought up to the present one a step at a time.

Format 2 added the ranker, the held-out pairs and the hints. Format 3 added times, events, features, signals and the
backlog. Format 4 keeps the learned parameters apart from the ids and histories.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from osdl.compat.predictors import migrated_predictor
from osdl.core.arrays import Arrays, grouped, members
from osdl.core.json_arrays import json_array, json_value
from osdl.metrics.ranking import liked_threshold
from osdl.ranking.feedback import Feedback
from osdl.ranking.presets import PLAIN_RATINGS
from osdl.ranking.reranker import Reranker
from osdl.ratings.predictors.base import predictor_of_kind

Parts = tuple[dict[str, Any], Arrays]
# For each signal, the group of arrays that format 2 has it in.
_FORMAT_2_SIGNALS = {"ease": "head", "walk": "links", "popularity": "counts"}


def migrated(header: dict[str, Any], arrays: Arrays) -> Parts:
    if header["format_version"] < 3:
        header, arrays = _to_format_3(header, arrays)
    return _to_format_4(header, arrays) if header["format_version"] < 4 else (header, arrays)


def _to_format_3(header: dict[str, Any], arrays: Arrays) -> Parts:
    header, arrays = migrated_predictor(header, arrays)
    header = header | {"hints": header.get("hints", {}) | {"learns_at_once": True}}
    nothing = {"held_out.starts": np.zeros(1, np.int64), "held_out.items": np.zeros(0, np.int32)}
    arrays = nothing | dict.fromkeys(("held_out_users", "held_out_items"), json_array([])) | arrays
    if not (ranker := header.get("ranker")):
        baseline = predictor_of_kind(header["predictor"]).from_parts(header, arrays).baseline
        return header | {"feedback": asdict(Feedback(liked=liked_threshold(baseline.low, baseline.high)))}, arrays
    feedback, old = {"liked": ranker["liked"]}, members("ranker", arrays)
    ranker = ranker | {"settings": PLAIN_RATINGS.to_dict(), "feedback": feedback, "now": 0.0, "chosen_on": 0}
    # The first files of format 2 lack the counts of users.
    own = {"popularity.recent": old["recent"], "mix.band_users": Reranker.prior(()).band_users} | old
    for signal, group in _FORMAT_2_SIGNALS.items():
        own |= grouped(signal, members(group, old))
    return header | {"ranker": ranker, "feedback": feedback}, arrays | grouped("ranker", own)


def _to_format_4(header: dict[str, Any], arrays: Arrays) -> Parts:
    arrays, ids = dict(arrays), {name: json_value(arrays[name]) for name in ("users", "items")}
    new_ids = json_value(arrays.pop("backlog.new_ids")) if header.get("has_backlog") else {"users": [], "items": []}
    # The held-out pairs were indexed by the model's ids and then by their own, and could lack their last rows.
    for name, known in ids.items():
        held_out = known + json_value(arrays[f"held_out_{name}"])
        rows = len(arrays["held_out.starts"]) - 1 if name == "users" else None
        arrays[f"held_out_{name}"] = json_array(held_out[:rows])
        arrays[name] = json_array(known + new_ids[name])
    if header.get("ranker"):
        old = members("ranker", arrays)
        own = {"item_counts": old["popularity.rated"], "recent_counts": old["popularity.recent"]}
        header = header | {"ranker": header["ranker"] | {"signals": list(header["ranker"]["settings"]["signals"])}}
        own["walk.others"] = old["walk.cosines"][None]
        arrays |= grouped("ranker", own | grouped("reranker", members("mix", old)))
    return header | {"catalogue": len(ids["items"]), "format_version": 4}, arrays

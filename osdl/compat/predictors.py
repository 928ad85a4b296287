"""Rating predictors in model files of formats 1 and 2, brought up to format 3."""

from typing import Any

from osdl.core.arrays import Arrays, members
from osdl.ratings.settings import CorrectionGrid

# Format 2 does not say whether `osdl.fit` chose a blend. Only it wrote both this grid and the frame's column names.
_AUTOMATIC_GRID = CorrectionGrid.of(["none", "S1_0"], [1.0, 2.6, 5.0, 9.8])


def migrated_predictor(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """A model file's header and arrays, with the predictor's keys that format 3 expects. The inputs are not changed."""
    if header["format_version"] == 1:  # which had only one kind of predictor, and one trained correction
        return header | {"predictor": "rating", "learned_scheme": "learned"}, arrays
    if header["format_version"] == 2 and header["predictor"] == "blend":
        return header | {"choice": _automatic_choice(header, arrays)}, arrays
    return header, arrays


def _automatic_choice(header: dict[str, Any], arrays: Arrays) -> dict[str, int] | None:
    """The fields of a blend's `AutomaticChoice`, or None if `osdl.fit` did not choose it."""
    if CorrectionGrid.from_dict(header["grid"]) != _AUTOMATIC_GRID or "columns" not in header.get("hints", {}):
        return None
    # The number of ratings at that time is not stored. A blend with no weights or no intervals began with very few.
    had_enough = any(header["weights"]) and members("intervals", arrays)
    ratings = int(arrays["member0.baseline.item_counts"].sum()) if had_enough else 0
    return {"ratings": ratings, "seed": min(member["settings"]["seed"] for member in header["members"])}

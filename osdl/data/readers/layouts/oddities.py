"""Rows and columns of a wide table that hold something other than ratings, such as averages, ages or years."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from osdl.core.tables.scale import USUAL_MARKS
from osdl.data.readers.cells.names import key, names_a_statistic, names_a_summary, names_an_attribute
from osdl.data.readers.options import ReadOptions, flag
from osdl.data.readers.report import Report
from osdl.data.readers.table import Table, head_length, shown

_EDGE = 10  # summaries stand among the first or the last few rows
_MOST_NAMED = 12
_STATISTICS = (np.nanmean, np.nansum, np.nanmedian, np.nanmax, np.nanmin, lambda x, axis: (x == x).sum(axis))


@dataclass(frozen=True, kw_only=True)
class Oddity:
    place: int
    reason: str  # a clause that starts with its name
    certain: bool


def oddities(values: np.ndarray, names: list[str], labels: list[str], kind: str) -> list[Oddity]:
    """Those lines of `values` that are unlike the others. `kind` says whether they are rows or columns."""
    values = np.where(np.isin(values, USUAL_MARKS) | ~np.isfinite(values), np.nan, values)
    with np.errstate(all="ignore"):  # huge numbers overflow
        summary = np.array([names_a_summary(name) for name in names], bool)
        statistic = np.array([names_a_statistic(name) for name in names], bool)
        finer = _finer(values, ~summary & ~statistic)
        scaled = _on_another_scale(values, ~summary & ~statistic & ~finer, kind)
        maybe = np.array([key(name) in ("n", "m", "min", "max") for name in names], bool)
        plain = ~(summary | statistic | finer | maybe)
        plain[list(scaled)] = False
        found = []
        for place, label in enumerate(labels):
            at_edge = kind == "columns" or place < 2 or place >= len(labels) - _EDGE
            named = statistic[place] or maybe[place]
            checked = named or (at_edge and (finer[place] or place in (0, len(labels) - 1)))
            computed = checked and _is_computed(values, place, plain, named)
            if summary[place] or statistic[place] or computed:
                certain = (
                    at_edge and not maybe[place] and (summary[place] or computed or finer[place] or place in scaled)
                )
                reason = f"'{label}' seems to sum up the other {kind}"
            elif place in scaled:
                reason, certain = (
                    f"{label} holds numbers up to {np.nanmax(values[place]):.12g}, unlike the others",
                    scaled[place] and at_edge,
                )
            elif finer[place]:
                reason, certain = f"{label} holds fractions, as an average does, unlike the others", False
            elif at_edge and names_an_attribute(names[place]) and not np.isnan(values[place]).all():
                reason, certain = f"'{label}' is not the name of an item or a user", False
            else:
                continue
            found.append(Oddity(place=place, reason=reason, certain=bool(certain)))
    return found


def _finer(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The few lines of fractions in a table of whole and half numbers."""
    given, fractions = (~np.isnan(values)).sum(axis=1), (values * 2 % 1 > 0).sum(axis=1)
    finer = (fractions >= 2) & (fractions >= given / 3)
    rest = among & ~finer
    coarse = given[rest].sum() >= 12 and fractions[rest].sum() <= given[rest].sum() / 100
    return finer & bool(coarse and (finer & among).sum() <= rest.sum() / 2)


def _on_another_scale(values: np.ndarray, among: np.ndarray, kind: str) -> dict[int, bool]:
    """The lines whose numbers are too large or too small, each with whether that is beyond doubt."""
    sizes, given = np.abs(values), (~np.isnan(values)).sum(axis=1)
    tops = np.nan_to_num(sizes).max(axis=1, initial=0)
    if not (among := among & (given > 0)).any():
        return {}

    def above(top: float) -> np.ndarray:
        # A table that reaches 8 or 21 is most likely on a scale to 10 or 100.
        count = (sizes > 1.25 * max(top, 100 if top > 20 else 10 if top > 7 else 5)).sum(axis=1)
        return np.where(count >= 2, count / np.maximum(given, 1), 0)

    rest = among & (above(np.quantile(tops[among], 0.5, method="lower")) < 0.2)
    top, seen = tops[rest].max(initial=0), given[rest].sum()
    share, found = above(top), {}
    for place in np.flatnonzero((share >= 0.2) & (seen >= np.where(tops > 10, 6, 40))):
        far = np.nanmin(sizes[place]) > 3 * max(top, 5) and (kind == "columns" or seen >= 15)
        found[int(place)] = bool(far or (share[place] >= 0.9 and given[place] >= 3 and top <= 10 and seen >= 15))
    small = (given >= 10) & (tops <= max(1, top / 10)) & (np.nanmin(values, axis=1, initial=np.inf) < tops)
    if seen >= 40 and small.sum() <= rest.sum() / 3 and np.nanmedian(sizes[rest]) >= 2.5 * max(1, top / 10):
        found.update(dict.fromkeys(np.flatnonzero(small).tolist(), False))
    return found


def _is_computed(values: np.ndarray, place: int, plain: np.ndarray, named: bool) -> bool:
    """Whether a line is the mean of the others or, if its name suggests so, any usual statistic of them."""
    own, others = values[place], values[plain & (np.arange(len(values)) != place)]
    usable = ~np.isnan(own) & ((~np.isnan(others)).sum(axis=0) >= 3)
    own, others = own[usable], others[:, usable]
    if len(own) < 4 or not (named or ((own * 2 % 1 > 0).any() and np.nanstd(others, axis=0).mean() > 0.2)):
        return False
    rounding = 0.051 if np.allclose(own, own.round(1)) else 0.0051
    statistics = _STATISTICS if named else _STATISTICS[:1]
    return any((np.abs(statistic(others, axis=0) - own) <= rounding).mean() >= 0.9 for statistic in statistics)


def described(found: list[Oddity], options: list[str]) -> str:
    """The oddities, and the options that leave them out."""
    reasons = "; ".join(each.reason for each in found[:3]) + f"; and {len(found) - 3} more" * (len(found) > 3)
    return f"{reasons}. To leave {'them' if found[1:] else 'it'} out, pass {' '.join(options[:_MOST_NAMED])}."


class RowSample:
    """The first and the last rows of a wide table, kept as it streams by."""

    def __init__(self) -> None:
        self._rows: list[tuple[np.ndarray, str, int]] = []

    def add(self, values: np.ndarray, ids: pa.Array, lines: np.ndarray, rated: np.ndarray) -> None:
        first = head_length("", values.shape[1])
        rows = np.union1d(rated[: max(0, first - len(self._rows))], rated[-_EDGE:])
        self._rows += [(values[row].copy(), ids[row].as_py(), int(lines[row])) for row in rows]
        del self._rows[first:-_EDGE]

    def check(self, table: Table, options: ReadOptions, report: Report) -> None:
        if not self._rows:
            return
        values, ids, lines = zip(*self._rows, strict=True)
        found = oddities(np.array(values), list(ids), [shown(each) for each in ids], "rows")
        if options.scale:
            found = [each for each in found if "sum up" in each.reason]
        if not found:
            return
        message = described(found, [flag("drop-row", ids[each.place]) for each in found])
        line = lines[found[0].place]
        if any(each.certain for each in found) and not options.layout and not table.is_matrix:
            raise table.fault(line, f"{message} If these are real ratings, pass --layout wide.")
        report.note(f"{table.fault(line, message)} They were read as ratings.")

"""Checking a stream of ratings against its scale, and naming the line of a value that does not belong."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from osdl.core.errors import OsdlError
from osdl.core.tables.scale import Suspect, Tally
from osdl.data.readers.report import Report


class ScaleWatch:
    """Checks batches of ratings against a given scale or, with none, looks for codes that mean "not rated"."""

    def __init__(self, scale: tuple[float, float] | None, report: Report) -> None:
        self._scale = scale
        self._report = report
        self._tally = Tally()
        self._first_places: dict[float, str] = {}

    def add(self, batch: pa.Table) -> None:
        ratings = batch["rating"].to_numpy()
        if self._scale:
            low, high = self._scale
            if (outside := (ratings < low) | (ratings > high)).any():
                value = f"{ratings[outside.argmax()]:.12g}"
                raise OsdlError(
                    f"{self._report.place_in(batch, outside.argmax())}: the rating {value} is outside "
                    f"the scale {low:g} to {high:g}. Correct it, or widen --scale, or if it means 'not "
                    f"rated', pass --missing={value}."
                )
            return
        counted = pc.value_counts(batch["rating"])  # by hashing, which is quicker than sorting
        self._tally.add_counted(counted.field("values").to_numpy(), counted.field("counts").to_numpy())
        self._first_places = {
            value: self._first_places.get(value) or self._report.place_in(batch, np.argmax(ratings == value))
            for value in self._tally.counts
        }

    def check(self) -> None:
        """After the last batch: refuse a value that cannot be a rating, and note each doubtful one."""
        if stray := self._tally.stray():
            raise OsdlError(self._advice(stray))
        for doubt in self._tally.doubts():
            self._report.note(self._advice(doubt), topic=f"mark {doubt.value:g}")

    def _advice(self, suspect: Suspect) -> str:
        value = f"{suspect.value:.12g}"
        return (
            f"{self._first_places[suspect.value]}: {suspect.reason}. If {value} means 'not rated', pass "
            f"--missing={value}. If it is a real rating, pass --scale LOW,HIGH."
        )

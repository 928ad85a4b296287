"""Users' rows that know whose they are, so that a prediction can start from the user's profile."""

from dataclasses import dataclass, field

import numpy as np

from osdl.core.rows import Rows


@dataclass(frozen=True)
class ProfiledRows(Rows):
    """`places` has each row's place among the model's users, or -1 for a user with no profile."""

    places: np.ndarray = field(kw_only=True)

    @classmethod
    def of(cls, rows: Rows, places: np.ndarray) -> "ProfiledRows":
        return cls(*rows.arrays, rows.times, places=places)

    def span(self, users: slice) -> Rows:
        return self.of(super().span(users), self.places[users])

    def take(self, users: np.ndarray) -> Rows:
        return self.of(super().take(users), places_at(self.places, users))

    def where(self, keep: np.ndarray) -> Rows:
        return self.of(super().where(keep), self.places)

    def without_times(self) -> Rows:
        return self.of(super().without_times(), self.places)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return Rows(*self.arrays, self.times).to_arrays()


def places_at(places: np.ndarray, users: np.ndarray) -> np.ndarray:
    """`places[users]`, with -1 for a user of -1 or beyond them."""
    found, is_known = np.full(len(users), -1), (users >= 0) & (users < len(places))
    found[is_known] = places[users[is_known]]
    return found


def profile_indices(rows: Rows) -> np.ndarray:
    """For any rows. The last may have been added since the places were."""
    if not isinstance(rows, ProfiledRows):
        return np.full(len(rows), -1)
    return places_at(rows.places, np.arange(len(rows)))


def has_profile(rows: Rows) -> np.ndarray:
    return profile_indices(rows) >= 0


with_profiles = ProfiledRows.of

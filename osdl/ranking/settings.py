"""What can be chosen about a ranker. A model stores these, so a later change of a default leaves it as it was."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

# What the second stage reads by default, in the order that stored models have.
RATING_FEATURES = (
    "relevance",
    "predicted_rating.margin",
    "predicted_rating.liking",
    "ease.smooth",
    "ease.smooth_share",
    "ease.deviation",
    "ease.sharp",
    "ease.liked",
    "walk.all",
    "walk.liked",
    "walk.cosine",
    "walk.cubed_cosine",
    "ease.covers",
    "popularity.count",
    "popularity.liked_share",
    "predicted_rating.item_effect",
    "popularity.user_activity",
    "popularity.unusualness",
    "popularity.shift",
    "popularity.count_if_new",
    "ease.smooth_if_new",
    "ease.sharp_if_new",
    "popularity.shift_if_new",
    "popularity.count_if_unknown",
    "history.size",
    "history.liked_share",
    "popularity.usual_count",
    "ease.best",
)


@dataclass(frozen=True, kw_only=True)
class RankerSettings:
    """The defaults are those for ratings with no times. `defaults.settings_for` follows other data.

    Attributes:
        signals: the signals in use, each with its weight in the first stage.
        features: the features that the second stage reads. If empty, all that the signals give.
        fadings: the weightings of a history through which the signals are read too, from `histories.FADINGS`.
        shortlist: how many items the first stage hands to the second.
        ease_items: how many of the most used items EASE covers.
        neighbours: how many neighbours an item keeps, of each kind.
        reach: how many events apart two items may be, and still count as one following the other.
        atoms: the size of the dictionary.
        half_lives: for what is popular now, as shares of all events.
        ridge: how strongly the second stage's linear part is held to the first stage's order.
        evenness: from 0, where every choice counts alike in the second stage's training, to 1, where every user does.
        top_focus: how much more the second stage heeds the choices that were near the top of a list.
        hidden: the width of each of the second stage's networks.
        networks: how many of those are averaged.
        steps, rate, weight_decay: how each is trained.
        examples: about how many lists the second stage learns from, at most.
        chosen_items: earlier and earlier cuts add their lists, until those hold this many items that users chose.
        sampled: whether it learns from a sample of each list's tail, and keeps the networks only if they help.
    """

    signals: dict[str, float] = field(
        default_factory=lambda: {"ease": 1.0, "walk": 0.4, "popularity": 0.25, "predicted_rating": 0.0}
    )
    features: tuple[str, ...] = RATING_FEATURES
    fadings: tuple[str, ...] = ()
    shortlist: int = 200
    ease_items: int = 3000
    neighbours: int = 200
    reach: int = 10
    atoms: int = 256
    half_lives: tuple[float, ...] = (0.002, 0.01, 0.08)
    ridge: float = 10.0
    evenness: float = 0.3
    top_focus: float = 0.2
    hidden: int = 32
    networks: int = 1
    steps: int = 400
    rate: float = 0.015
    weight_decay: float = 2.0
    examples: int = 5000
    chosen_items: int = 10_000
    sampled: bool = False

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        values: dict[str, Any] = {name: tuple(x) if isinstance(x, list) else x for name, x in stored.items()}
        settings = cls(**values)
        sizes = settings.shortlist, settings.ease_items, settings.neighbours, settings.reach, settings.atoms
        if not all(isinstance(size, int) and size > 0 for size in sizes):
            raise ValueError("a ranker's sizes must be whole numbers above 0")
        return settings

"""A ranker's hyperparameters. A model stores them, so a later change of a default leaves it as it was."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from typing import Any, Self


@dataclass(frozen=True)
class Setting:
    """A hyperparameter that a signal owns: a whole number within bounds or, with no bounds, some numbers above 0.

    `default` takes the number of items in the catalogue.
    """

    name: str
    default: Callable[[int], Any]
    bounds: tuple[int, int] | None = None


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How the reranker's training saves work and guards against overfitting. By default it does neither.

    Attributes:
        sampled_candidates: how many of a training query's candidates are kept, with importance weights.
        linear_queries: how many training queries the linear part is fitted on, at most.
        validation_every: one query in so many is kept from the networks, to decide how far to trust them.
        scales_networks: whether fewer queries get fewer steps, more weight decay and more networks.
        pools_history_sizes: whether users with somewhat shorter or longer histories count as like a given user.
    """

    sampled_candidates: int | None = None
    linear_queries: int | None = None
    validation_every: int | None = None
    scales_networks: bool = False
    pools_history_sizes: bool = False


_SAMPLED = Recipe(
    sampled_candidates=72, linear_queries=2000, validation_every=10, scales_networks=True, pools_history_sizes=True
)


@dataclass(frozen=True, kw_only=True)
class RankerSettings:
    """The settings of one ranker. The names are also the keys of a sweep's spec.

    Attributes:
        signals: the signals in use, each with its weight in candidate generation.
        of_signals: the values of the settings that the signals own, which `settings[setting]` gives. A trained
            signal's are together, under its name.
        features: the ranking features that the reranker reads. If empty, all that the signals give.
        fadings: the recency and other weightings through which histories are read, from `users.WEIGHTINGS`.
        shortlist: how many candidates the reranker gets.
        ridge: how strongly the reranker's linear part is held to the candidates' own order.
        evenness: from 0, where every chosen item counts alike in the reranker's training, to 1, where every user does.
        top_focus: how much more the reranker heeds the chosen items that were near the top of a list.
        hidden: the width of each of the reranker's networks.
        networks: how many of those are averaged.
        steps, rate, weight_decay: how each is trained.
        examples: about how many training queries the reranker learns from, at most.
        chosen_items: earlier and earlier splits add their queries, until those hold this many chosen items.
        sampled: which of the two `recipe`s the reranker's training follows.
    """

    signals: dict[str, float]
    of_signals: dict[str, Any]
    features: tuple[str, ...] = ()
    fadings: tuple[str, ...] = ()
    shortlist: int = 200
    ridge: float = 100.0
    evenness: float = 0.5
    top_focus: float = 0.1
    hidden: int = 64
    networks: int = 2
    steps: int = 2000
    rate: float = 0.006
    weight_decay: float = 1.0
    examples: int = 16_000
    chosen_items: int = 10_000
    sampled: bool = True

    def __getitem__(self, setting: Setting) -> Any:
        return self.of_signals[setting.name]

    @property
    def recipe(self) -> Recipe:
        return _SAMPLED if self.sampled else Recipe()

    def to_dict(self) -> dict[str, Any]:
        """With the signals' settings beside the others."""
        values = asdict(self)
        return values.pop("of_signals") | values

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        values: dict[str, Any] = {name: tuple(x) if isinstance(x, list) else x for name, x in stored.items()}
        own = {each.name: values.pop(each.name) for each in fields(cls) if each.name in values}
        settings = cls(**own, of_signals=values)
        sizes = settings.shortlist, *(each for each in values.values() if not isinstance(each, tuple | dict))
        if not all(isinstance(size, int) and size > 0 for size in sizes):
            raise ValueError("a ranker's sizes must be whole numbers above 0")
        return settings

"""What a sweep is to search, once it has been read and checked."""

from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from typing import Any

from osdl.core.errors import OsdlError
from osdl.core.tables.feedback import EVENTS
from osdl.ratings.settings import CorrectionGrid
from osdl.ratings.structures import Structure
from osdl.sweep.objective import NDCG, Objective
from osdl.sweep.spec.search import AdaptiveSearch, Range
from osdl.sweep.spec.text import AUTO

# The settings that a spec lists values for, with those used when it does not.
AXES: dict[str, Any] = {
    "kappa": AUTO,
    "rho": (1 / 32,),
    "batch_size": (8,),
    "eta": (0.5,),
    "centering": ("none",),
    "ridge": (0.0,),
    "passes": (1,),
    "trainer": ("online",),
    "prior_ridge": (10.0,),
}
_ADDED_AXES = ("trainer", "prior_ridge")


@dataclass(frozen=True)
class EarlyStopping:
    """Trials compete with those that share the settings in `group_by`. `first_rung` counts users trained on."""

    group_by: tuple[str, ...] = ("structure",)
    first_rung: int | None = None


@dataclass(frozen=True)
class Spec:
    """An axis that is in `ranges` has a typical value in `axes`. With no `adaptive`, the whole grid is tried.

    A search for the best lists has its axes in `ranker` or `sequence`, and no use for what concerns ratings.
    """

    structures: tuple[Structure, ...]
    axes: dict[str, Any]
    correction: CorrectionGrid
    early_stopping: EarlyStopping | None
    finalists: int
    seed: int
    name: str = field(default="sweep", compare=False)
    _: KW_ONLY
    auto_structures: bool = False  # whether the grid may size structures to the data, in place of `structures`
    blend: bool = False
    ranking: bool = False
    adaptive: AdaptiveSearch | None = None
    ranges: dict[str, Range] = field(default_factory=dict)
    ranker: dict[str, Any] | None = None
    sequence: dict[str, Any] | None = None
    fallback: "Spec | None" = field(default=None, compare=False)  # for where no sequence model can be trained
    on_events: "Spec | None" = field(default=None, compare=False)  # what stands in for this one on a log

    @property
    def is_for_lists(self) -> bool:
        return self.ranker is not None or self.sequence is not None

    @property
    def metric(self) -> str:
        return NDCG if self.is_for_lists else self.correction.metric

    @property
    def objective(self) -> Objective:
        return Objective.of(self.metric)

    @property
    def configurations_per_trial(self) -> int:
        return 1 if self.is_for_lists else self.correction.size

    def for_feedback(self, kind: str) -> "Spec":
        if kind != EVENTS and self.sequence is not None:
            raise OsdlError(
                f"The spec '{self.name}' trains a sequence model, which learns from a log of events, and these are "
                "ratings. To count each rating as an event, add --feedback events."
            )
        if kind != EVENTS or (self.is_for_lists and not self.on_events):
            return self
        if not self.on_events:
            raise OsdlError(
                f"The spec '{self.name}' searches for the best predicted ratings, and a log of events has none. "
                "Use the preset `quick` or `best`, or a spec with `metric: ndcg`."
            )
        return replace(self.on_events, name=self.name)

    @property
    def first_rung(self) -> int | None:
        return self.early_stopping.first_rung if self.early_stopping else None

    def to_dict(self) -> dict[str, Any]:
        """One form for all the ways of writing the same search.

        It identifies a sweep, so a key that was added after the first release is left out at its default.
        """
        if self.is_for_lists:
            key = "ranker" if self.sequence is None else "sequence"
            return {
                "metric": NDCG,
                **{f"{key}.{name}": x if x == AUTO else sorted(x) for name, x in getattr(self, key).items()},
                **{f"{key}.{name}": each.to_dict() for name, each in self.ranges.items()},
                "early_stopping": self.early_stopping is not None,
                "seed": self.seed,
                **({"search": self.adaptive.to_dict()} if self.adaptive else {}),
            }
        correction = self.correction
        axes = {axis: values for axis, values in self.axes.items() if axis not in _ADDED_AXES or values != AXES[axis]}
        added = {"blend": self.blend, "ranking": self.ranking, "search": self.adaptive and self.adaptive.to_dict()}
        return {
            "structures": AUTO if self.auto_structures else sorted(structure.label for structure in self.structures),
            **{axis: values if values == AUTO else sorted(values) for axis, values in axes.items()},
            **{axis: each.to_dict() for axis, each in self.ranges.items()},
            "correction.scheme": sorted(correction.schemes),
            "correction.beta": sorted(correction.betas),
            "correction.gamma": [sorted(correction.gamma0 or ()), sorted(correction.gamma1)]
            if correction.gamma1
            else "fit",
            "metric": correction.metric,
            "early_stopping": self.early_stopping is not None
            and {**asdict(self.early_stopping), "group_by": sorted(self.early_stopping.group_by)},
            "finalists": self.finalists,
            "seed": self.seed,
            **{key: value for key, value in added.items() if value},
        }

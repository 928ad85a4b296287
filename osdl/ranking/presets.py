"""The default settings of a ranker. They follow only the data's kind and size."""

from dataclasses import replace

from osdl.ranking.data import FeatureTables
from osdl.ranking.feedback import VISITS, Feedback
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.registry import SIGNALS, signal_settings, signal_type
from osdl.ranking.users import KIND

# For ratings with no times and no features. It is frozen, because `OSDL(ranking=True)` promises the same model in
# every release, and because stored models that do not list their settings have these.
PLAIN_RATINGS = RankerSettings(
    signals={"ease": 1.0, "walk": 0.4, "popularity": 0.25, "predicted_rating": 0.0},
    of_signals={"ease_items": 3000, "neighbours": 200, "reach": 10, "atoms": 256, "half_lives": (0.002, 0.01, 0.08)},
    features=(
        *("relevance", "predicted_rating.margin", "predicted_rating.liking"),
        *("ease.smooth", "ease.smooth_share", "ease.deviation", "ease.sharp", "ease.liked"),
        *("walk.all", "walk.liked", "walk.cosine", "walk.cubed_cosine", "ease.covers"),
        *("popularity.count", "popularity.liked_share", "predicted_rating.item_effect"),
        *("popularity.user_activity", "popularity.unusualness", "popularity.shift", "popularity.count_if_new"),
        *("ease.smooth_if_new", "ease.sharp_if_new", "popularity.shift_if_new", "popularity.count_if_unknown"),
        *("history.size", "history.liked_share", "popularity.usual_count", "ease.best"),
    ),
    ridge=10.0,
    evenness=0.3,
    top_focus=0.2,
    hidden=32,
    networks=1,
    steps=400,
    rate=0.015,
    weight_decay=2.0,
    examples=5000,
    sampled=False,
)

# Within a session, these signals add little to what the session's own items say.
_NOT_IN_SESSIONS = ("walk", "sequence_dictionary")
_SESSION_QUERIES = 1500


def are_plain_ratings(feedback: Feedback, features: FeatureTables) -> bool:
    return not (feedback.is_events or feedback.has_order or features)


def signals_for(feedback: Feedback, features: FeatureTables) -> dict[str, float]:
    """All signals that suit the data and need no training, with their default weights."""
    types = {name: each for name in SIGNALS if not (each := signal_type(name)).is_trained}
    usable = {name: each for name, each in types.items() if not each.features_of or features.of(each.features_of)}
    return {name: each.weight for name, each in usable.items() if each.applies_to(feedback)}


def default_settings(feedback: Feedback, catalogue: int, features: FeatureTables) -> RankerSettings:
    if are_plain_ratings(feedback, features):
        return PLAIN_RATINGS
    weightings = ["slow", "fast", "last"] if feedback.has_order else ["rare"]
    weightings += ["hours"] * feedback.has_timeline + ["strength"] * feedback.is_events
    weightings += ["session"] * (feedback.has_sessions and feedback.has_order and feedback.sessions == VISITS)
    weightings += [f"{KIND}{kind}" for kind in range(feedback.kinds)]
    return RankerSettings(
        signals=signals_for(feedback, features),
        of_signals={name: setting.default(catalogue) for name, setting in signal_settings().items()},
        fadings=tuple(weightings),
    )


def session_settings(settings: RankerSettings, feedback: Feedback) -> RankerSettings | None:
    """Those for lists within a session, which share the signals of `settings`. None if the log has few sessions."""
    if not feedback.sessions:
        return None
    signals = {name: weight for name, weight in settings.signals.items() if name not in _NOT_IN_SESSIONS}
    kinds = [name for name in settings.fadings if name.startswith(KIND)]
    return replace(
        settings,
        signals=signals | {"baskets": signal_type("baskets").weight},
        features=(),
        fadings=("slow" if feedback.has_order else "rare", "session", *kinds),
        networks=1,
        examples=min(settings.examples, _SESSION_QUERIES),
    )

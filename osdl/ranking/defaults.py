"""The ranker's settings that suit a log, or ratings with times. They follow only the data's kind and size."""

import numpy as np

from osdl.model.feedback import Feedback
from osdl.ranking.observed import KnownFacts
from osdl.ranking.registry import SIGNALS
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import signal_type

# Over the whole catalogue, each kind of neighbour and the dictionary get about this many numbers at most.
_MOST_NEIGHBOURS, _MOST_DICTIONARY_ENTRIES = 12_000_000, 16_000_000


def signals_for(feedback: Feedback, facts: KnownFacts) -> dict[str, float]:
    """All that apply, with their weights."""
    types = {name: signal_type(name) for name in SIGNALS}
    known = {name: each for name, each in types.items() if not each.facts_of or f"{each.facts_of}_facts" in facts}
    return {name: each.weight for name, each in known.items() if each.applies_to(feedback)}


def settings_for(feedback: Feedback, catalogue: int, facts: KnownFacts) -> RankerSettings:
    fadings = ["slow", "fast", "last"] if feedback.has_order else ["rare"]
    fadings += ["hours"] * feedback.has_timeline + ["strength"] * feedback.is_events
    return RankerSettings(
        signals=signals_for(feedback, facts),
        features=(),
        fadings=tuple(fadings),
        ease_items=2000,
        neighbours=int(np.clip(_MOST_NEIGHBOURS // catalogue, 30, 200)),
        atoms=int(np.clip(min(_MOST_DICTIONARY_ENTRIES // catalogue, catalogue // 24), 16, 256)),
        ridge=100.0,
        top_focus=0.1,
        evenness=0.5,
        hidden=64,
        networks=2,
        steps=2000,
        rate=0.006,
        weight_decay=1.0,
        examples=16_000,
        sampled=True,
    )

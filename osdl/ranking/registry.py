"""The signals, by name."""

# Each is a `ranking.signals.base.Signal`. A ranker from `osdl.fit` takes all those that apply to its data.
SIGNALS = {
    "ease": "osdl.ranking.signals.ease:Ease",
    "walk": "osdl.ranking.signals.walk:Walk",
    "popularity": "osdl.ranking.signals.popularity:Popularity",
    "predicted_rating": "osdl.ranking.signals.predicted_rating:PredictedRating",
    "transitions": "osdl.ranking.signals.transitions:Transitions",
    "dictionary": "osdl.ranking.signals.dictionary:Dictionary",
    "sequence_dictionary": "osdl.ranking.signals.sequence_dictionary:SequenceDictionary",
    "trend": "osdl.ranking.signals.trend:Trend",
    "repeats": "osdl.ranking.signals.repeats:Repeats",
    "content": "osdl.ranking.signals.content:Content",
    "content_dictionary": "osdl.ranking.signals.content_dictionary:ContentDictionary",
    "profile": "osdl.ranking.signals.profile:Profile",
}

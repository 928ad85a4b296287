"""Recognising the columns of users, items, ratings, times and titles by their usual names."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

USER_WORDS = (
    "customer member reviewer rater account person client respondent participant subject student visitor "
    "viewer reader listener player profile critic usr cust benutzer nutzer kunde utilisateur usuario"
)
ITEM_WORDS = (
    "movie product book joke film song track artist album game anime business article show video recipe "
    "beer restaurant hotel place course app content artikel produkt produit producto pelicula"
)
ID_ENDING = "(id|ids|idx|index|no|nr|num|number|key|code|uuid)"
# Not any name that ends in "date" or "time", as a release date or a watch time says nothing of when.
_DEEDS = "invoice|order|purchase|transaction|trans|sale|booking|click|checkin|action|interaction|activity|log|create"
TIME_OF_AN_EVENT = (
    f"({_DEEDS}|created|event)(date|time|datetime|timestamp|ts|dt)(utc|ms)?|(view|visit|play|watch)(date|timestamp)"
    "|(ordered|purchased|bought|clicked|viewed|visited|played|watched|listened|occurred|added)(at|on|date)"
    "|date(of)?(order|purchase|sale|created|added|watched)|utc(time|timestamp)|time(ms|utc)|tdat"
)
# Such a column is offered in a note. Only one that is called exactly `weight` or `event` is used unasked.
LIKELY_NAMES = {
    "weight": re.compile(r"weight|(item|product|lineitem)?(quantity|qty)"),
    "event": re.compile(r"event|(event|action|behaviou?r|interaction)(type|name)|action|behaviou?r"),
}


def _id_patterns(word: str, others: str) -> list[str]:
    kinds = [word, f"({others.replace(' ', '|')})"]
    ids = [pattern for kind in kinds for pattern in (f"{kind}{ID_ENDING}|id{kind}", f"{kind}s?")]
    return [*ids, *(f"{kind}(name|title)" for kind in kinds)]


# For each role, patterns from the surest to the least sure. A last one of a single letter counts only in
# a narrow table, as a wide one may have items called A to Z.
_PATTERNS = {
    "user": [*_id_patterns("user", USER_WORDS), "uid", "u"],
    "item": [*_id_patterns("item", ITEM_WORDS), "iid|mid|pid|asin|isbn|sku", "parentasin", "title", "i"],
    "rating": [
        "ratings?",
        "(user|my|your|star|overall|review|item|book|movie|product|joke)(rating|score)|ratingvalue",
        "score|stars?|overall|reviewoverall|grade|rate|bewertung|valoracion|puntuacion|calificacion",
        "vote",
        "value|mark|note|nota|points|preference|pref",
        "r",
    ],
    "time": [
        "(unix)?timestamp(ms|s|utc)?|tstamp|ts|datetime|unix(review)?time|epoch|zeitstempel",
        "(rating|rated|review|reviewed|event)(at|on|date|time|timestamp)|date(rated|reviewed)",
        "(last)?(updated|modified)(at|on)?",
        "created(at|on)?",
        "date|datum|fecha",
        "time|when",
        TIME_OF_AN_EVENT,
        "t",
    ],
    "title": ["(item|movie|book|film|product|primary)?title", "(item|movie|product)?name", "label|text|joke"],
}
_COMPILED = {role: [re.compile(each) for each in patterns] for role, patterns in _PATTERNS.items()}
_NARROW = 5


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without its case, accents, punctuation, and remarks such as "(1-5)" or ":float"."""
    plain = unicodedata.normalize("NFKD", name).casefold()
    return re.sub(r"\(.*\)|\[.*\]|:(token|float)$|[\W_]", "", plain)


def names_item_ids(name: str) -> bool:
    """Whether this is a less usual name for item ids, such as product_handle, EAN or IMDb's Const."""
    kinds = f"(item|{ITEM_WORDS.replace(' ', '|')})(handle|slug|sku|asin|url|uri|link|ref)"
    return bool(re.fullmatch(rf"{kinds}|t?const|(imdb|tmdb|tvdb)(id)?|handle|slug|ean|upc|gtin|isbn1[03]", key(name)))


def columns_named(role: str, names: Sequence[str]) -> list[int]:
    """The indices of the names that best fit a role, such as "user" or "time". More than one is a tie."""
    keys = [key(name) for name in names]
    narrow = sum(map(bool, names)) <= _NARROW and not any(each.isdigit() for each in keys)
    for pattern in _COMPILED[role]:
        found = [column for column, each in enumerate(keys) if pattern.fullmatch(each)]
        if found and (narrow or len(pattern.pattern) > 1):
            return found
    return []

"""The usual names of columns."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

_USER_WORDS = (
    "customer member reviewer rater account person client respondent participant subject student visitor "
    "viewer reader listener player profile critic usr cust benutzer nutzer kunde utilisateur usuario"
)
_ITEM_WORDS = (
    "movie product book joke film song track artist album game anime business article show video recipe "
    "beer restaurant hotel place course app content artikel produkt produit producto pelicula"
)
_ID_ENDING = "(id|ids|idx|index|no|nr|num|number|key|code|uuid)"


def _id_patterns(word: str, others: str) -> list[str]:
    kinds = [word, f"({others.replace(' ', '|')})"]
    ids = [pattern for kind in kinds for pattern in (f"{kind}{_ID_ENDING}|id{kind}", f"{kind}s?")]
    return [*ids, *(f"{kind}(name|title)" for kind in kinds)]


# For each role, patterns from the surest to the least sure. A last one of a single letter counts only in
# a narrow table, as a wide one may have items called A to Z.
_PATTERNS = {
    "user": [*_id_patterns("user", _USER_WORDS), "uid", "u"],
    "item": [*_id_patterns("item", _ITEM_WORDS), "iid|mid|pid|asin|isbn|sku", "parentasin", "title", "i"],
    "rating": [
        "ratings?",
        "(user|my|your|star|overall|review|item|book|movie|product|joke)(rating|score)|ratingvalue",
        "score|stars?|overall|grade|vote|rate|bewertung|valoracion|puntuacion|calificacion",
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
        "t",
    ],
    "title": ["(item|movie|book|film|product|primary)?title", "(item|movie|product)?name", "label|text|joke"],
}
_COMPILED = {role: [re.compile(each) for each in patterns] for role, patterns in _PATTERNS.items()}
_NARROW = 5
_OTHER_ID = re.compile(r"(?!(row|order|session|review|rating|event|transaction|record)id).{3,}id")
_INDEX = re.compile(r"id|index|idx|name|row|no|nr|email|unnamed\d*")
_SUMMARY = re.compile(r"(grand)?totals?|sum|average|avg|mean|summe|gesamt")


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without its case, accents, punctuation, and remarks such as "(1-5)" or ":float"."""
    plain = unicodedata.normalize("NFKD", name).casefold()
    return re.sub(r"\(.*\)|\[.*\]|:(token|float)$|[\W_]", "", plain)


def columns_named(role: str, names: Sequence[str]) -> list[int]:
    """The columns with the surest name for a role. More than one is a tie."""
    keys = [key(name) for name in names]
    narrow = sum(map(bool, names)) <= _NARROW and not any(each.isdigit() for each in keys)
    for pattern in _COMPILED[role]:
        found = [column for column, each in enumerate(keys) if pattern.fullmatch(each)]
        if found and (narrow or len(pattern.pattern) > 1):
            return found
    return []


def roles_named(names: Sequence[str]) -> set[str]:
    return {role for role in ("user", "item", "rating") if columns_named(role, names)}


def find_column(wanted: str, names: Sequence[str]) -> int | None:
    """The column that the user means by a name, whose case and punctuation may differ."""
    if wanted in names:
        return names.index(wanted)
    alike = [column for column, name in enumerate(names) if key(name) == key(wanted) != ""]
    return alike[0] if len(alike) == 1 else None


def names_some_id(name: str) -> bool:
    """Whether a name such as wine_id could be that of the users or the items."""
    return bool(_OTHER_ID.fullmatch(key(name))) and bool(re.search(r"([\W_]id|I[dD])$", name))


def names_an_index(name: str) -> bool:
    return name in ("", "#") or bool(_INDEX.fullmatch(key(name)))


def names_a_summary(name: str) -> bool:
    return bool(_SUMMARY.fullmatch(key(name)))

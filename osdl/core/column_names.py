"""The usual words in the names of columns."""

import re
import unicodedata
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


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without its case, accents, punctuation, and remarks such as "(1-5)" or ":float"."""
    plain = unicodedata.normalize("NFKD", name).casefold()
    return re.sub(r"\(.*\)|\[.*\]|:(token|float)$|[\W_]", "", plain)

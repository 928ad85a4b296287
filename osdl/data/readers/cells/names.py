"""Recognising column names: ids, row numbers, totals, user features, and names that a program made up."""

import re
from collections.abc import Sequence

from osdl.core.tables.column_names import columns_named as columns_named
from osdl.core.tables.column_names import key as key
from osdl.core.tables.totals import names_a_statistic as names_a_statistic
from osdl.core.tables.totals import names_a_summary as names_a_summary

_OTHER_ID = re.compile(r"(?!(row|order|session|review|rating|event|transaction|record)id).{3,}id")
_INDEX = re.compile(r"id|index|idx|name|row|no|nr|email|unnamed\d*")
_ATTRIBUTE = re.compile(
    r"age(group|years)?|gender|sex|(birth|release)?year(ofbirth)?|zip(code)?|postcode|income|height|weight|price"
    r"|duration(inseconds)?|progress|runtime|rank|group|cluster|alter|geschlecht|jahr|edad|sexo|sexe|annee|leeftijd"
)
# These only hint at a column of items: in a wide table, `Wine` may well be one item.
_ITEMS = re.compile(
    r"(wine|dish|food|meal|question|statement|brand|sample|serie|filme|titel|titre|titulo|titolo|buch|bucher|livre|libro"
    r"|boek|wein|vin|vino|spiel|jeu|juego|prodotto|produto|produkte)(e?s)?|фильм|товар|电影|商品|映画|영화"
)
# What Spark, R, Polars, DuckDB, Arrow and others call columns that have no names.
_PLACEHOLDER = re.compile(r"(c|v|x|f|col|column|var|field|unnamed|spalte|colonne|columna)\d{1,2}")
COMMENT = re.compile(r"(#+|%+|//)(?=[ \n%]|$)")


def roles_named(names: Sequence[str]) -> set[str]:
    """Which of "user", "item" and "rating" have a column with a usual name."""
    return {role for role in ("user", "item", "rating") if columns_named(role, names)}


def find_column(wanted: str, names: Sequence[str]) -> int | None:
    """The column that a given name means. Case and punctuation may differ, and `sku` finds properties.sku too."""
    if wanted in names:
        return names.index(wanted)
    alike = [column for column, name in enumerate(names) if key(name) == key(wanted) != ""]
    alike = alike or [column for column, name in enumerate(names) if name.endswith(f".{wanted}")]
    return alike[0] if len(alike) == 1 else None


def names_some_id(name: str) -> bool:
    """Whether a name such as wine_id could be that of the users or the items."""
    return bool(_OTHER_ID.fullmatch(key(name))) and bool(re.search(r"([\W_]id|I[dD])$", name))


def names_an_index(name: str) -> bool:
    return name in ("", "#") or bool(_INDEX.fullmatch(key(name)))


def is_id_name(name: str) -> bool:
    """Whether a name could head the ids of a wide table."""
    return names_an_index(name) or (len(name) > 1 and bool(columns_named("user", [name])))


def may_name_items(name: str) -> bool:
    return bool(columns_named("item", [name]) or _ITEMS.fullmatch(key(name)))


def names_an_attribute(name: str) -> bool:
    return bool(_ATTRIBUTE.fullmatch(key(name)))


def are_placeholders(names: Sequence[str]) -> bool:
    return len(names) > 1 and all(_PLACEHOLDER.fullmatch(key(name)) for name in names)

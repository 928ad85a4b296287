"""Infers the kind of a feature column from its name and a sample of its cells."""

import re
from collections import Counter
from datetime import date

import numpy as np
import pandas as pd

from osdl.core.tables.column_names import key
from osdl.core.tables.dates import fields_of
from osdl.core.tables.numbers import EMPTY_MARKS, amount_in, is_currency
from osdl.features.columns import CATEGORY, DATE, EMBEDDING, NUMBER, TAGS, TEXT, YEAR_IN_TITLE, Column, Labels
from osdl.features.names import recbole_type, without_type
from osdl.features.values import is_collection, is_written_list, sample_of, split, tags_in, text_of

# What stands for no number and no date.
NO_VALUE = EMPTY_MARKS | {"-", "–", "—", "0000-00-00", "0000-00-00 00:00:00"}
_FAILED_NUMBER = re.compile(r"#[A-Z/0]+[!?]|[-+]?(?i:inf|infinity)")  # such as a spreadsheet's #DIV/0!
_CODE_NAME = re.compile(r"(?i:(.*[\W_])?(id|code|zip|zipcode|postcode|category|occupation|type))|.*[a-z](Id|ID|Code)")
_TAGS_NAME = re.compile(r".*(tags|genres|keywords|categories|labels|interests)")
_TEXT_NAME = re.compile(r".*(title|description|summary|overview|text|plot|bio)|(item|product|movie)?name")
_DATE_NAME = re.compile(r".*(date|datum|fecha|month|added|created|updated|released?|published|since).*")
# With no such name, a date must look like one, as 1.2.10 is a version and 1,2,10 a list.
_PLAINLY_A_DATE = re.compile(r"\d{4}|[^\W\d]|\d/\d\d?/\d\d|\d\d\.\d\d\.\d\d|\d:\d\d")
_SEPARATORS = "|,;\n，；、"
# These are common within a label too, so they separate only in a column that is known to hold tags.
_WEAK_SEPARATORS = "/·•#"
# This share of a column's cells must fit its kind.
_MOST = 0.9


def kind_of(name: str, cells: pd.Series) -> str | None:
    """The kind that a column seems to be, or None if it is empty."""
    if not (sample := sample_of(cells)):
        return None
    if any(map(is_collection, sample)) or _are_written_lists(sample):
        return EMBEDDING if _are_embeddings([tags_in(cell, ",") for cell in sample[:50]]) else TAGS
    texts = [text_of(cell) for cell in sample]
    values = [text for text in texts if text.lower() not in NO_VALUE and not _FAILED_NUMBER.fullmatch(text)] or texts
    word = key(without_type(name))
    has_text_name = bool(_TEXT_NAME.fullmatch(word))
    if isinstance(sample[0], date) or _are_dates(values, bool(_DATE_NAME.fullmatch(word))):
        return DATE
    if _TAGS_NAME.fullmatch(word) and not pd.api.types.is_numeric_dtype(cells):
        return TAGS
    is_numeric = cells.dtype.kind in "iuf" or _are_numbers(values)
    if is_numeric and not has_text_name and recbole_type(name) != "token_seq":
        is_code = _CODE_NAME.fullmatch(without_type(name)) or any(re.match(r"0\d", text) for text in texts)
        return CATEGORY if is_code else NUMBER
    if _are_embeddings([re.split(r"[,;|\s]+", text) for text in texts[:50]]):
        return EMBEDDING
    if has_text_name or np.mean([bool(YEAR_IN_TITLE.search(text)) for text in texts]) > 0.5:
        return TEXT
    if recbole_type(name):
        return TAGS if is_named_as_tags(name) else CATEGORY
    if _are_tags(texts):
        return TAGS
    words = np.mean([len(text.split()) for text in texts])
    is_varied = len(texts) >= 20 and len(set(texts)) > 0.8 * len(texts)
    return TEXT if words >= 4 or (words >= 2.5 and is_varied) else CATEGORY


def is_named_as_tags(name: str) -> bool:
    return bool(_TAGS_NAME.fullmatch(key(without_type(name)))) or recbole_type(name).endswith("_seq")


def proves_to_be_tags(earlier: Column | None, cells: pd.Series) -> bool:
    """Whether a column only looked like a category, because each of its first rows had a single tag."""
    if not isinstance(earlier, Labels):
        return False
    has_several = any(is_collection(cell) or "|" in text_of(cell) for cell in sample_of(cells))
    return has_several and not any("|" in label for label in earlier.labels)


def separator_of(name: str, cells: pd.Series) -> str | None:
    """What separates the tags in a column's cells. None if each has one tag, or is a list."""
    texts = [cell.strip() for cell in sample_of(cells) if isinstance(cell, str) and not is_written_list(cell.strip())]
    if separator := _commonest(_SEPARATORS, texts):
        return separator
    if recbole_type(name).endswith("_seq"):
        return " "
    separator = _commonest(_WEAK_SEPARATORS, texts)
    return separator if separator and _share_with(separator, texts) >= 0.1 and _recombine(separator, texts) else None


def _share_with(separator: str, texts: list[str]) -> float:
    return sum(separator in text and len(split(text, separator)) > 1 for text in texts) / max(len(texts), 1)


def _commonest(separators: str, texts: list[str]) -> str | None:
    shares = {mark: _share_with(mark, texts) * (10 if mark == "|" else 1) for mark in separators}
    return max(shares, key=shares.__getitem__) if any(shares.values()) else None


def _recombine(separator: str, texts: list[str]) -> bool:
    """Whether the parts of cells come up in several combinations, as tags do and "Portland, Oregon" does not."""
    lists = [tags for text in set(texts) if (tags := tags_in(text, separator))]
    uses = Counter(tag for tags in lists for tag in set(tags))
    free = {tags[0] for tags in lists if uses[tags[0]] > 1}
    several = [tags for tags in lists if len(tags) > 1]
    return len(set(map(len, several))) > 1 or 4 * sum(not free.isdisjoint(tags) for tags in several) >= len(several)


def _are_tags(texts: list[str]) -> bool:
    """Tags are short and come up again, unlike the clauses of a sentence."""
    separator = _commonest(_SEPARATORS, texts)
    if not separator or _share_with(separator, texts) < (0.01 if separator == "|" else 0.1):
        return False
    if separator == "," and (_share_of_numbers(texts) > 0.5 or not _recombine(separator, texts)):
        return False
    tags = [tag for text in texts for tag in tags_in(text, separator)] or [""]
    words, repeat = np.mean([len(tag.split()) for tag in tags]), len(set(tags)) <= len(tags) / 2
    return bool(words <= (4 if repeat or separator == "|" else 1.5))


def _are_written_lists(sample: list[object]) -> bool:
    texts = [text for cell in sample if (text := text_of(cell)).lower() not in NO_VALUE]
    written = list(filter(is_written_list, texts))
    # R writes a list of one element as that element alone.
    return len(written) > _MOST * len(texts) or any(text.startswith("c(") for text in written)


def _are_embeddings(lists: list[list[str]]) -> bool:
    if len({len(parts) for parts in lists}) > 1 or len(lists[0]) < 2:
        return False
    parts = [part for each in lists for part in each]
    return any("." in part for part in parts) and bool(pd.to_numeric(pd.Series(parts), errors="coerce").notna().all())


def _share_of_numbers(texts: list[str]) -> float:
    return sum(amount.is_number for text in texts if (amount := amount_in(text))) / len(texts)


def _are_numbers(texts: list[str]) -> bool:
    """A currency leaves no doubt, so a column of prices may have many cells such as "on request"."""
    prices = sum(is_currency(amount.unit) for text in texts[:200] if (amount := amount_in(text)))
    return prices > len(texts[:200]) / 2 or _share_of_numbers(texts) >= _MOST


def _are_dates(texts: list[str], has_date_name: bool) -> bool:
    fields = fields_of(texts)
    is_date = np.isfinite(fields["year"])
    if not has_date_name:  # it then needs a day, as 2010-11 may be a season
        is_date &= (fields["day"] <= 31) | (np.maximum(fields["first"], fields["second"]) <= 31)
        is_date &= ~(np.minimum(fields["first"], fields["second"]) > 12) & ~(fields["month"] > 12)
        is_date &= [bool(_PLAINLY_A_DATE.search(text)) for text in texts]
    return bool(is_date.mean() >= (0.5 if has_date_name else _MOST))

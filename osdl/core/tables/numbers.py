"""Parses written numbers, for logs and for features alike: decimal commas, grouped thousands and currencies.

A cell such as 1,250 has two readings. The other cells of its column, or the caller, must say which is meant.
"""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from osdl.core.tables.spreadsheets import EMPTY_CELLS

# In lower case, as `plain` gives them.
EMPTY_MARKS = frozenset([*map(str.lower, EMPTY_CELLS), "-nan"])
# Signs such as $ and € need no list, as Unicode marks them.
_CURRENCY_NAMES = (
    "aed ars aud bam bdt bgn bhd bob brl byn cad chf clp cny cop crc czk dkk dop dzd egp etb eur gbp gel ghs gtq hkd "
    "hrk huf idr ils inr iqd irr isk jod jpy kes krw kwd kzt lbp lkr mad mdl mkd mxn myr ngn nok npr ntd nzd omr pen "
    "php pkr pln pyg qar rmb ron rsd rub sar sek sgd thb tnd try twd tzs uah ugx usd uyu uzs ves vnd xaf xof zar "
    "euro euros kr kč zł ft lei fr sfr tl rs rp rm kn din s/ đ р руб грн лв дин тг 円 元 원 บาท"
)
_CURRENCIES = frozenset(_CURRENCY_NAMES.split())
_LONGEST = 60
_UNIT = r"(?:[^\W\d_]\.?|[^\w\s.,+()-]){1,6}"
_AMOUNT = re.compile(
    rf"(?P<sign>[-+]?)(?:(?P<before>{_UNIT}) ?(?P<later_sign>[-+]?))?"
    rf"(?P<digits>[.,]?[0-9][0-9.,' ]*?)(?P<exponent>e[-+]?[0-9]+)?(?: ?(?P<after>{_UNIT}))?"
)
_PLAIN_NUMBER = re.compile(r"-?(?:[0-9]+|[0-9]*\.(?:[0-9]{1,2}|[0-9]{4,}))")
# For each decimal mark, the digits that it allows. Only commas set off the pairs of India's 1,23,456.
_DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([,' ])\d{3}(\2\d{3})*|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([.' ])\d{3}(\2\d{3})*)(,\d*)?"),
}
_NO_CENTS = re.compile(r"(?<=\d)([.,])--?")  # 12,- for 12,00
_ACCOUNTANTS_NEGATIVE = re.compile(r"\((.*[.,]\d\d\D*)\)|(.*[.,]\d\d)-")
_TYPOGRAPHY = str.maketrans("−–’\xa0\u202f\u2009", "--'   ", "\u200e\u200f")


def plain(text: str) -> str:
    """A cell in lower case, with ASCII in place of full-width digits and of typographic signs and spaces."""
    if not text.isascii():
        # NFKC on the whole text would also turn 2² into 22.
        text = re.sub("[！-～]", lambda wide: unicodedata.normalize("NFKC", wide.group()), text).translate(_TYPOGRAPHY)
    return text.strip().lower()


def is_currency(unit: str) -> bool:
    """Whether a unit in lower case is a currency's code or short name, or its sign, as in € or R$."""
    if unit.rstrip(".") in _CURRENCIES:
        return True
    signs = [char for char in unit if not (char.isascii() and char.isalpha())]
    return len(signs) == 1 and len(unit) <= 4 and unicodedata.category(signs[0]) == "Sc"


@dataclass(frozen=True, slots=True)
class Amount:
    """A written number. `readings` has its value for each decimal mark, "." or ",", with which it can be read.

    `unit` is what stands beside the digits, such as €, usd, % or kg, in lower case.
    """

    readings: dict[str, float]
    unit: str = ""

    @property
    def is_number(self) -> bool:
        """Whether it is a plain number, money or a percentage. With another unit it may be a label, such as 4K."""
        return self.unit in ("", "%") or is_currency(self.unit)

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.readings.values())) > 1

    def value(self, decimal: str) -> float:
        """With that decimal mark, unless only the other one makes sense."""
        return self.readings[decimal] if decimal in self.readings else next(iter(self.readings.values()))


def amount_in(text: str) -> Amount | None:
    """The number in a cell such as 4.5, 1.200,00 €, USD 1'299.90 or 3 kg. None if it holds anything else."""
    if _PLAIN_NUMBER.fullmatch(text):  # the usual case, which needs none of the work below
        return Amount(dict.fromkeys("." if "." in text else ".,", float(text)))
    if len(text) > _LONGEST:
        return None
    text = _NO_CENTS.sub(r"\g<1>00", plain(text))
    if negative := _ACCOUNTANTS_NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    if not (found := _AMOUNT.fullmatch(text)):
        return None
    before, after, digits = found["before"], found["after"], found["digits"].strip()
    if before and not (is_currency(before) and is_currency(after or before)):
        return None
    sign, readings = found["sign"] or found["later_sign"] or "", {}
    for decimal, pattern in _DIGITS.items():
        if pattern.fullmatch(digits):
            ungrouped = re.sub(rf"[^\d{decimal}]", "", digits).replace(",", ".")
            readings[decimal] = float(sign + ungrouped + (found["exponent"] or ""))
    return Amount(readings, after or before or "") if readings else None


def decimal_marks(amounts: Iterable[Amount | None]) -> set[str]:
    """The decimal marks that some of these amounts prove: 3,5 and 1.200.000 both prove a decimal comma."""
    return {mark for each in amounts if each and len(each.readings) == 1 for mark in each.readings}

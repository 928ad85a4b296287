"""Recognising the names of rows and columns that sum up the others."""

import re

from osdl.core.tables.column_names import key

_SUMMARY = re.compile(
    r"(grand|sub|row|col|column|user|item|overall|group|weighted|rating|score)?"
    r"(totals?|sum|averages?|avg|mean|summe|gesamt|gesamtergebnis|mittelwert|durchschnitt|moyenne|promedio|gemiddelde)"
    r"(of|per)?(ratings?|scores?|stars|votes?|points|user|item|all|general|note)?"
)
# Weaker signs than _SUMMARY, as an item or a user could have such a name too.
_STATISTIC = re.compile(
    r"all|overall|alle|tous|todos|media|suma|somme|totale|totaal|schnitt|median[ae]?|mode|sd|se|std|st(an)?d(ard)?dev"
    r"(iation)?|stdev|var(iance)?|count|minimum|maximum|(n|num|no|number)(of)?(ratings|votes|raters|rated)|anzahl"
    r"|итого|всего|среднее|合计|合計|总计|平均|평균|합계"
)


def names_a_summary(name: str) -> bool:
    return bool(_SUMMARY.fullmatch(key(name)))


def names_a_statistic(name: str) -> bool:
    return bool(_STATISTIC.fullmatch(key(name))) or name in ("25%", "50%", "75%")

"""A request for lists, in the one form that Python, the commands, the pyfunc, batch lists and the server share.

To add an option, add a field to `Query` and use it in `model/recommending.py`. The Python methods' arguments, the
flags, the pyfunc's parameters, the routes' fields and OpenAPI all follow from the field. This module is light, as
`osdl --help` imports it.
"""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import wraps
from textwrap import fill, indent
from typing import Any, Literal, TypeVar, cast

from osdl.core.rule_texts import parsed_at_most, parsed_boosts, parsed_pins, parsed_where

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Option:
    """How one field of a `Query` is written outside Python.

    Attributes:
        form: the type of its value. A "rule" is a mapping or a list of mappings, which may also come as text.
        description: what it does, in words that hold in Python, in a command and over HTTP.
        metavar: what stands for its value in a command's help.
        from_texts: for a rule, the function that reads it from the texts of a repeated flag or parameter.
    """

    form: Literal["ids", "text", "flag", "whole", "number", "rule"]
    description: str
    metavar: str | None = None
    from_texts: Callable[[Iterable[str]], Any] | None = None


def _option(*arguments: Any, default: Any = None) -> Any:
    return field(default=default, metadata={"option": Option(*arguments)})


@dataclass(frozen=True)
class Query:
    """Whose lists are wanted, and the options that shape them. Values are as the caller gave them, not yet checked.

    Every `page` but "recommend" is one list, about `items`: a basket, one item, or the items to put in order.
    """

    users: Any = None
    n: Any = 10
    history: Any = None
    candidates: Any = _option("ids", "The only items that may be listed. Unknown ones are left out, with a warning.")
    exclude: Any = _option("ids", "Items to keep off the lists.")
    rank_by: str | None = _option(
        "text",
        "`relevance` puts first what the user is likely to choose and to like, and is the default if the model has a "
        "ranker. `rating` puts the highest predicted rating first.",
        "relevance|rating",
    )
    repeats: bool | None = _option(
        "flag", "Whether a list may hold items that the user has had. By default, as the model was fitted."
    )
    where: Mapping[str, Any] | None = _option(
        "rule",
        'Conditions on item features, which every listed item meets: `{"genres": ["Comedy"], "year": {"min": 1990}}`. '
        "Outside Python, `genres=Comedy,Drama` and `year>=1990` work too.",
        "RULE",
        parsed_where,
    )
    at_most: Mapping[str, int] | None = _option(
        "rule",
        'How many items of a list may share a value of an item feature: `{"brand": 2}`, or outside Python `brand=2`.',
        "COLUMN=N",
        parsed_at_most,
    )
    novelty: float = _option(
        "number", "From 0 to 1: how far to favour items that few users have had.", "SHARE", default=0.0
    )
    recent: Any = _option(
        "ids",
        "The visit or basket that is going on, which is added to each user's history: item ids, the oldest first, or "
        "rows like those that the model was fitted on.",
    )
    context: Any = _option(
        "rule",
        'Where the list will be shown, by the context columns of the fit: `{"device": "phone"}`, or outside Python '
        "`device=phone`. A value that is missing or unseen changes nothing.",
        "COLUMN=VALUE",
        parsed_where,
    )
    offset: int = _option(
        "whole", "How many items to skip, for a later page of a list. Ranks then start after it.", "N", default=0
    )
    pin: Mapping[Any, int] | None = _option(
        "rule",
        'Items with the ranks that they get, unless a filter bars them: `{"55": 1}`, or outside Python `55=1`.',
        "ITEM=RANK",
        parsed_pins,
    )
    boost: Any = _option(
        "rule",
        'Factors on the scores of the items that meet conditions: `[{"where": {"brand": "Acme"}, "by": 2}]`, or '
        "outside Python `brand=Acme:2`.",
        "RULE:FACTOR",
        parsed_boosts,
    )
    _: KW_ONLY
    page: Literal["recommend", "related", "similar", "rerank"] = "recommend"
    items: Any = None


OPTIONS: dict[str, Option] = {each.name: each.metadata["option"] for each in fields(Query) if each.metadata}
# Those that need no user, which are all that similar items take.
RULE_OPTIONS = ("candidates", "exclude", "where", "at_most", "offset", "pin", "boost")
RERANK_OPTIONS = tuple(name for name in OPTIONS if name != "repeats")
# In a re-ranking, the share that the caller's own scores have by default.
SCORE_WEIGHT = 0.5


def takes_options(names: Collection[str]) -> Callable[[Function], Function]:
    """A decorator that replaces a function's `**options` with these options of `Query`, in its signature and docs."""
    return lambda function: _with_options(function, names)


takes_query_options = takes_options(OPTIONS)


def _with_options(function: Function, names: Collection[str]) -> Function:
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    added = [
        each.replace(kind=each.KEYWORD_ONLY)
        for name, each in inspect.signature(Query).parameters.items()
        if name in names and name not in signature.parameters
    ]
    known = {each.name for each in own + added}

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        if unknown := keywords.keys() - known:
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {min(unknown)!r}")
        return function(*arguments, **keywords)

    lines = (fill(f"{each.name}: {OPTIONS[each.name].description}", 110, subsequent_indent="    ") for each in added)
    text = inspect.getdoc(function) or ""
    checked.__doc__ = text.replace("\n\nReturns:", "\n" + indent("\n".join(lines), "    ") + "\n\nReturns:")
    checked.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
    return cast(Function, checked)

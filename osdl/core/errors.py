"""What users are told when their input cannot be used."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

# A URL that was taken for a path has lost one of its slashes.
_PASSWORD = re.compile(r"(\w://?[^\s/:@]*:)(?!PASSWORD@)\S+(?=@)|([?&]password=)[^&\s]+")


class OsdlError(ValueError):
    """A fault that the user can fix. The message names the cause and the fix, and never a password in a URL."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(_PASSWORD.sub(r"\1\2***", x) if isinstance(x, str) else x for x in arguments))


class DivergedError(OsdlError):
    """Training produced numbers that are not finite."""


class NoRatingsError(OsdlError, AttributeError):
    """A model of events was asked for something that only ratings can give."""


class LeakWarning(UserWarning):
    """A model is being measured, or steered, by data that it has learned from."""


class FallbackWarning(UserWarning):
    """Some rows got a baseline prediction, because their user or item is unknown."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped word, and lists them all."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(word).lower(), by_lower, n=1, cutoff=0.5)
    guess = f"Did you mean '{by_lower[nearest[0]]}'? " if nearest else ""
    return f"{guess}Choose from: {', '.join(by_lower.values())}."


def check_format_version(what: str, found: object, supported: int) -> None:
    """Refuse something stored by a later release, or stored with no version."""
    if not isinstance(found, int) or found < 1:
        raise OsdlError(f"{what} has no valid format version, so it is damaged or not osdl's. Make it again.")
    if found > supported:
        raise OsdlError(
            f"{what} has format version {found}, which is newer than this osdl reads (up to {supported}). "
            "Upgrade osdl to open it."
        )

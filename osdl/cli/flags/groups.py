"""Groups of flags that several commands share, each of which reaches the command as one object."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

Command = Callable[..., Any]


def set_signature(command: Command, signature: inspect.Signature) -> None:
    """Make Typer see these parameters. It reads both a function's signature and its annotations."""
    command.__signature__ = signature  # type: ignore[attr-defined]
    command.__annotations__ = {name: each.annotation for name, each in signature.parameters.items()}


def with_flag_groups(*groups: type) -> Callable[[Command], Command]:
    """A decorator that turns each field of these dataclasses into a flag of the command.

    The command declares one parameter of the dataclass's type, and receives an instance built from the flags.
    """

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command, eval_str=True)
        fields = {
            name: inspect.signature(each.annotation, eval_str=True).parameters
            for name, each in signature.parameters.items()
            if each.annotation in groups
        }

        @functools.wraps(command)
        def with_flags(*arguments: Any, **keywords: Any) -> Any:
            for name, flags in fields.items():
                given = {flag: keywords.pop(flag) for flag in flags if flag in keywords}
                keywords.setdefault(name, signature.parameters[name].annotation(**given))
            return command(*arguments, **keywords)

        parameters = [each for name, each in signature.parameters.items() if name not in fields]
        parameters += [each.replace(kind=each.KEYWORD_ONLY) for flags in fields.values() for each in flags.values()]
        set_signature(with_flags, signature.replace(parameters=parameters))
        return with_flags

    return decorate

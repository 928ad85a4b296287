"""Groups of flags that several commands share, each of which reaches the command as one object."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

Command = Callable[..., Any]


def with_flag_groups(*groups: type) -> Callable[[Command], Command]:
    """Replace each parameter whose type is one of these dataclasses with that class's annotated fields."""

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
        with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_flags

    return decorate

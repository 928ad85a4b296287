"""The command that shows and sets the rules that are stored with a model."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from osdl.cli.commands.models import Counts, changed_model
from osdl.cli.flags.common import JsonOption, ModelArgument
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import Store
from osdl.cli.flags.query import flags_for, query_options
from osdl.cli.output.messages import print_json, print_result, say
from osdl.core.errors import OsdlError
from osdl.data.readers.options import ReadOptions

if TYPE_CHECKING:
    from osdl.model.estimator import OSDL

StoredFlags: Any = flags_for(("where", "exclude", "at_most", "boost", "pin"))


@with_flag_groups(StoredFlags, Store)
def rules(
    model: ModelArgument,
    clear: Annotated[bool, typer.Option("--clear", help="Remove all stored rules.")] = False,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Write a model file, which may be MODEL, instead of a registry version."),
    ] = None,
    as_json: JsonOption = False,
    *,
    flags: StoredFlags,
    store: Store,
) -> None:
    """Show or set the rules that are stored with a model, and hold for all its lists.

    With no rule, it prints the stored ones as JSON. New rules replace all the earlier ones, and it prints where the new
    model is. In the registry, that is a new version with the alias @updated. With --json, the keys are model_uri and
    rules, which counts the kinds of rule.
    """
    has_rules = any(vars(flags).values())
    if clear and has_rules:
        raise OsdlError("--clear goes with no rule. New rules replace the earlier ones without it.")
    if not (clear or has_rules):
        if out:
            raise OsdlError("There is nothing to write. Give rules, such as --where in_stock=true, or --clear.")
        print_json(store.open(model).rules_)
        return

    def set_rules(loaded: "OSDL") -> Counts:
        return {"rules": len(loaded.set_rules(**query_options(flags, loaded, ReadOptions())).rules_)}

    where, counts = changed_model(model, out, set_rules, "update", store)
    say("Removed the stored rules." if clear else "Stored the rules, in place of any earlier ones.")
    print_result({"model_uri": where, **(counts or {})}, where, as_json)


COMMANDS = (rules,)

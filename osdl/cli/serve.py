"""`osdl serve`."""

from typing import Annotated

import typer

from osdl.cli.flags import with_flag_groups
from osdl.cli.model_flags import Store
from osdl.cli.options import ModelArgument
from osdl.cli.output import say


@with_flag_groups(Store)
def serve(
    model: ModelArgument,
    port: Annotated[int, typer.Option(help="The port, on loopback.")] = 5001,
    *,
    store: Store,
) -> None:
    """Answer predictions and top-N over HTTP, with MLflow's scoring server.

    POST rows with user, item and, optionally, rating to /invocations, as JSON or CSV. The parameters are top_n,
    candidates, exclude, rank_by and fallback.
    """
    from osdl.tracking import servers

    servers.check_port(port)
    loaded = store.load(model)
    say(f"Serving {model} at http://{servers.HOST}:{port}/invocations. Ctrl-C stops it.")
    servers.serve(loaded, port)


COMMANDS = (serve,)

"""The command that serves a model over HTTP."""

from typing import Annotated

import typer

from osdl.cli.flags.common import ModelArgument
from osdl.cli.flags.groups import with_flag_groups
from osdl.cli.flags.models import Store
from osdl.cli.output.messages import say
from osdl.serving.limits import DEFAULT_SHARE, Limits


@with_flag_groups(Store)
def serve(
    model: ModelArgument,
    port: Annotated[int, typer.Option(help="The port. With 0, any that is free.")] = 5001,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Any but loopback, such as 0.0.0.0, needs OSDL_SERVE_TOKEN.")
    ] = "127.0.0.1",
    workers: Annotated[int, typer.Option(metavar="N", help="How many processes answer. Each holds the model.")] = 1,
    follow: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Look this often for a moved alias or a replaced file, and change to it."),
    ] = None,
    max_body_mb: Annotated[float, typer.Option(metavar="MB", help="A larger body gets 413.")] = Limits.max_body_mb,
    max_list_length: Annotated[
        int, typer.Option(metavar="N", help="A request for a longer list gets 400.")
    ] = Limits.max_list_length,
    max_waiting: Annotated[
        int, typer.Option(metavar="N", help="How many requests a worker takes at a time. Any more get 503.")
    ] = Limits.max_waiting,
    header_timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="Close a connection that takes longer to send a request's headers.")
    ] = Limits.header_timeout,
    keep_alive: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="Close a connection that is idle this long. Exceed your load balancer's."),
    ] = Limits.keep_alive,
    events: Annotated[
        str | None,
        typer.Option(
            metavar="STORE", help="Take events, and record lists, in this SQLite file or postgresql:// database."
        ),
    ] = None,
    session_timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="A session ends this long after its latest event.")
    ] = Limits.session_timeout,
    max_session_events: Annotated[
        int, typer.Option(metavar="N", help="How many events all sessions may hold. Beyond it, the idlest ones end.")
    ] = Limits.max_session_events,
    challenger: Annotated[
        str | None, typer.Option(metavar="MODEL", help="A second model, which answers a share of users in an A/B test.")
    ] = None,
    share: Annotated[
        float | None,
        typer.Option(metavar="FRACTION", help=f"The challenger's share of users. [default: {DEFAULT_SHARE}]"),
    ] = None,
    *,
    store: Store,
) -> None:
    """Answer requests for lists, similar items and predictions over HTTP.

    The routes are /recommend, /similar, /predict, and /invocations, which speaks MLflow's scoring protocol. /docs and
    /openapi.json describe them, /ping is the health check, and /metrics is for Prometheus. If OSDL_SERVE_TOKEN is set,
    all but the health check need it as a bearer token. SIGTERM, SIGHUP and Ctrl-C let open requests finish.

    With --events, /events, /items and /users write to the event store, and every worker's lists follow it.
    """
    from osdl.serving.server.sources import source_of
    from osdl.serving.server.supervisor import run_server

    limits = Limits(
        max_body_mb, max_list_length, max_waiting, header_timeout, keep_alive, session_timeout, max_session_events
    )
    source = source_of(model, store.tracking_uri, store.workspace)
    second = None if challenger is None else source_of(challenger, store.tracking_uri, store.workspace)
    run_server(source, host, port, workers, follow, limits, say, events=events, challenger=second, share=share)


COMMANDS = (serve,)

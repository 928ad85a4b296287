"""Where the server listens, and whether it may do so without a token."""

import errno
import ipaddress
import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from osdl.core.checks import whole_number
from osdl.core.errors import OsdlError

LOOPBACK = "127.0.0.1"
BACKLOG = 2048
# A name may have an IPv6 address on a machine that has none.
_ABSENT = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)


def bearer_token() -> str | None:
    """A secret that comes from a file often ends with a newline, which no header can hold."""
    return os.environ.get("OSDL_SERVE_TOKEN", "").strip() or None


def is_loopback(text: str) -> bool:
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def addresses_of(host: str) -> Sequence[tuple[int, Any]]:
    """Those that a name resolves to. They are judged and bound as they are, so the name is looked up only once."""
    try:
        found = socket.getaddrinfo(host.removeprefix("[").removesuffix("]"), 0, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise OsdlError(
            f"The host {host!r} has no address. Give --host a name or an address of this machine, with no port."
        ) from None
    addresses = list(dict.fromkeys((family, address) for family, *_, address in found))
    if not (bearer_token() or all(is_loopback(str(address[0])) for _, address in addresses)):
        raise OsdlError(
            f"Other machines could reach a server at {host}, so it needs a token. Set OSDL_SERVE_TOKEN to a long "
            "random text, which clients then send as `Authorization: Bearer TOKEN`."
        )
    return addresses


@contextmanager
def bound_sockets(host: str, port: int) -> Iterator[list[socket.socket]]:
    """One for each of the host's addresses. They do not listen yet, so nobody connects before a model is ready."""
    whole_number("--port", port, 0, 65535)
    sockets = []
    with ExitStack() as stack:
        for family, address in addresses_of(host):
            try:
                each = stack.enter_context(socket.socket(family, socket.SOCK_STREAM))
                each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if family == socket.AF_INET6:  # so that :: takes IPv4 too
                    each.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
                each.bind((address[0], port, *address[2:]))
            except OSError as error:
                if error.errno not in _ABSENT:
                    raise _unusable(port, error) from None
            else:
                port = each.getsockname()[1]
                sockets.append(each)
        if not sockets:
            raise OsdlError(f"{host} is not an address of this machine. Give another --host, or 0.0.0.0 for all.")
        yield sockets


def listen(sockets: list[socket.socket]) -> None:
    for each in sockets:
        try:
            each.listen(BACKLOG)
        except OSError as error:  # another server was ready first
            raise _unusable(each.getsockname()[1], error) from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _unusable(port: int, error: OSError) -> OsdlError:
    return OsdlError(f"Port {port} cannot be used ({error.strerror}). Choose another with --port.")

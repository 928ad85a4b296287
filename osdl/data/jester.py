"""Finding Jester dataset 1: in OSDL_JESTER_DIR, in the cache, or by download."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from osdl.core.errors import OsdlError
from osdl.core.system.files import atomic_file, cache_folder

CHECKSUMS = {
    "jester_dataset_1_1.zip": "cb7841756ded125b15f3d95c9f8241224065e96354c132a46ae4214deeab7615",
    "jester_dataset_1_2.zip": "4d312fd824d8c8cb2c9c952a7b1fb7c00d1f5fd3ece370f7285aa701d371748b",
    "jester_dataset_1_3.zip": "7f548d3762d3506cf7cd37d8cb9e3adb67984a7da7aa2d2096d5e0b1b884758d",
}
_HOME = "https://eigentaste.berkeley.edu/dataset/archive/"
ADDRESSES = (_HOME, f"https://web.archive.org/web/20250409222630/{_HOME}")
_CONNECT_SECONDS, _SILENCE_SECONDS = 4, 20
_LARGEST_REPLY = 32 * 2**20


class JesterUnavailableError(OsdlError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"Jester is not available: {reason}. To supply it, put {', '.join(CHECKSUMS)} "
            f"(from {_HOME}) in a folder, and set OSDL_JESTER_DIR to that folder."
        )


class _BadReplyError(Exception):
    pass


def jester_files(say: Callable[[str], None]) -> list[Path]:
    """The three zips, each checked against its checksum."""
    addresses = list(ADDRESSES)
    return [_obtain(name, addresses, say) for name in CHECKSUMS]


def _is_intact(path: Path) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == CHECKSUMS[path.name]


def _obtain(name: str, addresses: list[str], say: Callable[[str], None]) -> Path:
    reasons = []
    if folder := os.environ.get("OSDL_JESTER_DIR"):
        supplied = Path(os.path.expanduser(folder)) / name
        if _is_intact(supplied):
            return supplied
        if supplied.exists():
            # Not a case for the demo: the user meant to supply Jester.
            raise OsdlError(
                f"{supplied} is damaged, or is not the original: its checksum is wrong. "
                f"Fetch it again from {_HOME}, or unset OSDL_JESTER_DIR to have it downloaded."
            )
        reasons.append(f"OSDL_JESTER_DIR ({folder}) has no {name}")
    cached = cache_folder() / "jester" / name
    if _is_intact(cached):
        return cached
    if os.environ.get("OSDL_OFFLINE", "").lower() not in ("", "0", "false", "no"):
        reasons.append("it is not in the cache, and OSDL_OFFLINE forbids a download")
        raise JesterUnavailableError("; ".join(reasons))
    for address in list(addresses):
        host = urlsplit(address).netloc
        say(f"Downloading {name} from {host}")
        try:
            _download(address + name, cached)
        except _BadReplyError as error:
            reasons.append(f"{host} {error}")
            say(f"  {reasons[-1]}")
            # The next file starts with the address that still works.
            addresses.append(addresses.pop(addresses.index(address)))
        else:
            return cached
    raise JesterUnavailableError("; ".join(reasons))


def _download(url: str, path: Path) -> None:
    import requests
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

    path.parent.mkdir(parents=True, exist_ok=True)
    bar = Progress(BarColumn(), DownloadColumn(), TimeRemainingColumn(), console=Console(stderr=True))
    digest, size = hashlib.sha256(), 0
    try:
        reply = requests.get(url, stream=True, timeout=(_CONNECT_SECONDS, _SILENCE_SECONDS))
    except requests.RequestException:
        raise _BadReplyError("could not be reached") from None
    with reply:
        if not reply.ok:
            raise _BadReplyError(f"answered with HTTP status {reply.status_code}")
        length = reply.headers.get("Content-Length", "")
        task = bar.add_task(path.name, total=int(length) if length.isdigit() else None)
        with bar, atomic_file(path) as stream:
            try:
                for piece in reply.iter_content(2**16):
                    if (size := size + len(piece)) > _LARGEST_REPLY:
                        break
                    stream.write(piece)
                    digest.update(piece)
                    bar.advance(task, len(piece))
            except requests.RequestException:
                raise _BadReplyError("cut its reply off") from None
            if digest.hexdigest() != CHECKSUMS[path.name]:
                raise _BadReplyError("sent a file with the wrong checksum")

"""Running work on Ray in a process of its own, for a caller with other threads.

Ray takes its settings from the environment, even its home folder, and those threads would see them while it starts.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from osdl.core.errors import OsdlError
from osdl.distributed.background import in_background

Request = TypeVar("Request")
Answer = TypeVar("Answer")


def run_apart(function: Callable[[Request], Answer], request: Request) -> Answer:
    """`function(request)`, in a child process. Its messages and its errors become ours."""
    with tempfile.TemporaryDirectory(prefix="osdl-apart-") as folder:
        Path(folder, "request").write_bytes(pickle.dumps((function, request)))
        settings = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONIOENCODING": "utf-8"}
        command = [sys.executable, "-m", __name__, folder]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        with subprocess.Popen(
            command, env=settings, encoding="utf-8", errors="replace", start_new_session=True, **pipes
        ) as child:
            try:
                for line in child.stderr or ():
                    print(line, end="", file=sys.stderr, flush=True)
                child.wait()
            except BaseException:
                child.communicate()  # which ends its input, and so its work
                raise
        if not Path(folder, "answer").exists():
            raise OsdlError(f"The process that ran Ray ended with the code {child.returncode}. Run it again.")
        answer = pickle.loads(Path(folder, "answer").read_bytes())
    if isinstance(answer, BaseException):
        raise answer
    return answer


def _stop_with_caller() -> None:
    """Our input ends with the caller's process, even if that is killed."""
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


def _serve(folder: Path) -> None:
    in_background(_stop_with_caller)
    answer: object
    try:
        function, request = pickle.loads((folder / "request").read_bytes())
        answer = function(request)
    except (OsdlError, OSError) as error:
        answer = error
    except KeyboardInterrupt:
        answer = KeyboardInterrupt()
    (folder / "answer").write_bytes(pickle.dumps(answer))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))

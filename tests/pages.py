"""Running the examples on the docs' pages. `python tests/pages.py PAGE...` writes what they print into the pages."""

import atexit
import math
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from sweeps import free_port, is_listening, wait_until

ROOT = Path(__file__).parents[1]
PAGES = [str(page.relative_to(ROOT)) for glob in ("*.md", "data/*.md", "docs/*.md") for page in sorted(ROOT.glob(glob))]
# An example, and the output that the page shows right after it.
_EXAMPLE = re.compile(r"^(```(python|sh)\n(.*?)^```\n)(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
_PORT = re.compile(r"(--port |127\.0\.0\.1:)5001")
_END_OF_EXAMPLE = "\f"
_FRACTION = re.compile(r"([-+]?\d+\.\d+%?)")


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, code) for language, code in found if language in languages]


def _step(language, code):
    if language == "python":
        return code
    if code.startswith("osdl serve"):  # which a reader leaves running
        return f"__import__('pages').serve({code.split()!r})"
    return f"__import__('subprocess').run(['sh', '-ec', {code!r}], check=True)"


def serve(command):
    server, port = subprocess.Popen(command, stdout=sys.stderr), int(command[command.index("--port") + 1])
    atexit.register(lambda: (server.terminate(), server.wait()))
    wait_until(lambda: is_listening(port) or server.poll())


def run_examples(page, folder, **settings):
    """Python blocks in one process, and shell blocks between them, in the page's order. Returns what each prints."""
    port = free_port()
    steps = [_step(kind, _PORT.sub(rf"\g<1>{port}", code)) for kind, code in blocks(page, "python", "sh")]
    script = f"__import__('sys').path.append({str(ROOT / 'tests')!r})\n"
    script += "".join(f"{step}\nprint(end={_END_OF_EXAMPLE!r})\n" for step in steps)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"} | settings
    done = subprocess.run(
        [sys.executable, "-u", "-c", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split(_END_OF_EXAMPLE)[:-1]


def _are_close(shown, printed):
    """Another processor rounds otherwise, which a fit can turn into a few percent."""
    last_digit = 10 ** -len(shown.rstrip("%").partition(".")[2])
    margin = 1.0 if shown.endswith("%") else 1.5 * last_digit
    return math.isclose(float(shown.rstrip("%")), float(printed.rstrip("%")), rel_tol=0.05, abs_tol=margin)


def matches(shown, printed):
    """Whether they differ only in spacing and in the last digits of fractions. A … stands for any text."""
    parts = _FRACTION.split(" ".join(shown.split()))
    texts = [" ?.*? ?".join(re.escape(each.strip()) for each in text.split("…")) for text in parts[::2]]
    found = re.fullmatch(f" ?{_FRACTION.pattern} ?".join(texts), " ".join(printed.split()))
    return bool(found) and all(map(_are_close, parts[1::2], found.groups()))


def check_examples(page, folder, **settings):
    """An example with no output on the page must print nothing."""
    shown = [each[3] for each in _EXAMPLE.findall((ROOT / page).read_text(encoding="utf-8"))]
    assert any(shown)
    for expected, printed in zip(shown, run_examples(page, folder, **settings), strict=True):
        assert matches(expected, printed), f"{page} shows\n{expected}\nbut the example printed\n{printed}"


def renew_outputs(page):
    """An output that still matches stays as it is, with any … in it."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run_examples(page, folder))

    def renewed(example):
        if matches(example[4] or "", printed := next(outputs)):
            return example[0]
        return f"{example[1]}\n```text\n{printed}```\n" if printed else example[1]

    (ROOT / page).write_text(_EXAMPLE.sub(renewed, (ROOT / page).read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        renew_outputs(name)

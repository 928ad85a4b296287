"""Running the examples on the docs' pages."""

import atexit
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sweeps import free_port, is_listening, wait_until

from osdl.data.demo import demo_ratings

ROOT = Path(__file__).parents[1]
PAGES = [str(page.relative_to(ROOT)) for glob in ("*.md", "data/*.md", "docs/*.md") for page in sorted(ROOT.glob(glob))]
_PORT = re.compile(r"(--port |127\.0\.0\.1:)5001")


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, code) for language, code in found if language in languages]


def write_films(folder):
    """Made-up ratings.csv and movies.csv, with the columns of MovieLens."""
    ratings = demo_ratings(users=300, items=400).sample(frac=0.15, random_state=0)
    ratings = pd.DataFrame(
        {
            "userId": ratings["user"].astype(int),
            "movieId": ratings["item"].astype(int),
            "rating": np.ceil(ratings["rating"].rank(pct=True) * 10) / 2,
            "timestamp": 1_500_000_000 + 600 * np.arange(len(ratings)),
        }
    )
    ratings.to_csv(folder / "ratings.csv", index=False)
    films = pd.DataFrame({"movieId": range(1, 401)})
    films.assign(title="Film " + films["movieId"].astype(str), genres="Drama").to_csv(
        folder / "movies.csv", index=False
    )


def _step(language, code):
    if language == "python":
        return code
    if code.startswith("osdl serve"):  # which a reader leaves running
        return f"__import__('pages').serve({code.split()!r})"
    return f"__import__('subprocess').run(['sh', '-ec', {code!r}], check=True)"


def serve(command):
    server, port = subprocess.Popen(command), int(command[command.index("--port") + 1])
    atexit.register(lambda: (server.terminate(), server.wait()))
    wait_until(lambda: is_listening(port) or server.poll())


def run_examples(page, folder, **settings):
    """Python blocks in one process, and shell blocks between them, in the page's order. Returns what they print."""
    port = free_port()
    steps = [_step(kind, _PORT.sub(rf"\g<1>{port}", code)) for kind, code in blocks(page, "python", "sh")]
    assert steps
    script = "\n".join([f"__import__('sys').path.append({str(ROOT / 'tests')!r})", *steps])
    write_films(folder)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"} | settings
    done = subprocess.run(
        [sys.executable, "-u", "-c", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout

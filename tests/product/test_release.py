"""The wheel, and the docs' examples."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from osdl.sweep.spec import parse_spec
from osdl.sweep.spec.text import parse_yaml

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


def run_examples(page, folder, **settings):
    """Python blocks in one process, and shell blocks between them, in the page's order."""
    steps = [
        code if language == "python" else f"__import__('subprocess').run(['sh', '-ec', {code!r}], check=True)"
        for language, code in examples(page)
        if language in ("python", "sh")
    ]
    assert steps
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"} | settings
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(steps)], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_wheel_runs_the_main_job_and_the_docs_examples_from_an_empty_folder(tmp_path):
    source, site, empty = tmp_path / "source", tmp_path / "site", tmp_path / "empty"
    for name in ("osdl", "tune"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    assert [path.name for path in site.iterdir() if not path.name.endswith(".dist-info")] == ["osdl"]
    assert {path.relative_to(site) for path in site.rglob("*.py")} == {
        path.relative_to(ROOT) for path in ROOT.glob("osdl/**/*.py")
    }

    empty.mkdir()
    where = "from osdl.sweep.spec import presets; print(*presets().values())"
    found = subprocess.check_output(
        [sys.executable, "-c", where], cwd=empty, env=os.environ | {"PYTHONPATH": str(site)}, text=True
    )
    assert found.split() == [str(site / "osdl" / "presets" / path.name) for path in sorted(ROOT.glob("tune/*.yaml"))]
    output = run_examples("docs/sweeps.md", empty, PYTHONPATH=str(site))
    assert "synthetic" in output and "models:/demo-quick@best" in output and (empty / "report.html").exists()

    pipeline = [sys.executable, ROOT / "pipelines" / "train_and_recommend.py", "demo", "top.parquet"]
    subprocess.run(pipeline, cwd=empty, env=os.environ | {"PYTHONPATH": str(site)}, check=True)
    assert (empty / "top.parquet").exists()


def test_the_examples_on_models_run(tmp_path):
    assert "user,item,score,rank" in run_examples("docs/models.md", tmp_path)
    assert (tmp_path / "updated.npz").exists()


def test_the_example_spec_is_valid():
    (text,) = [code for language, code in examples("docs/sweeps.md") if language == "yaml"]
    assert len(parse_spec(parse_yaml(text)).structures) == 4


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_commands_have_their_flags(page):
    from typer.main import get_command

    from osdl.cli.main import app

    text, commands = page.read_text(), get_command(app).commands
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
    for name, rest in re.findall(r"^(?:\$ )?osdl ([a-z]+) (.*--.*)", text, re.MULTILINE):
        flags = {flag for parameter in commands[name].params for flag in (*parameter.opts, *parameter.secondary_opts)}
        assert set(re.findall(r"--[a-z-]+", rest.split("#")[0])) <= flags

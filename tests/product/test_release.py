"""The wheel."""

import os
import shutil
import subprocess
import sys
import zipfile

from pages import ROOT, check_examples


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
    check_examples("docs/sweeps.md", empty, PYTHONPATH=str(site))
    assert (empty / "report.html").exists()

    pipeline = [sys.executable, ROOT / "pipelines" / "train_and_recommend.py", "demo", "top.parquet"]
    subprocess.run(pipeline, cwd=empty, env=os.environ | {"PYTHONPATH": str(site)}, check=True)
    assert (empty / "top.parquet").exists()

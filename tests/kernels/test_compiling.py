import ast
import errno
import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from osdl.kernels import cache
from osdl.kernels.cache import NOTICE, source_digest

FIT = """
import sys
import numpy as np, osdl
from osdl.data.demo import demo_ratings
ratings = demo_ratings(users=200, items=40, seed=1)
model = osdl.OSDL(osdl.Toroid(3, 1), kappa=2**-4, centering="item", correction="S1_0", beta=2).fit(ratings)
np.save(sys.argv[1], model.predict(ratings))
"""
CODE = """
import numpy as np, oracle, osdl
from osdl.ratings.kernels.coding import code_users
from osdl.kernels.emitter import LANES
random = np.random.default_rng(0)
D, X, toroid = random.normal(size=(60, 25)) / 8, random.normal(size=(2, 60)), osdl.Toroid(5, 1)
X[0, 21:] = np.nan
expected = [oracle.code(D, user, toroid.weight_matrix(), 2**-8) for user in X]
np.testing.assert_allclose(osdl.sparse_code(D, X, toroid, 2**-8), expected, atol=1e-3)
print(LANES, sum(code_users.load().stats.cache_hits.values()))
"""
# As on a host that LLVM knows nothing of.
NO_FEATURES = """
from llvmlite import binding
def refuse():
    raise RuntimeError("failed to get host cpu features.")
binding.get_host_cpu_features, binding.get_host_cpu_name = refuse, lambda: "generic"
"""


def python(script, *arguments, **settings):
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_kernels_are_right_on_a_generic_cpu_and_only_those_in_use_compile_once(tmp_path, root):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(root / "tests")}
    runs = [python(NO_FEATURES + CODE, **settings) for _ in range(2)]
    assert [(run.stdout.split(), run.stderr.count(NOTICE)) for run in runs] == [(["8", "0"], 1), (["8", "1"], 0)]
    assert len(list(tmp_path.rglob("*.nbi"))) == 1

    assert python(NO_FEATURES + FIT, tmp_path / "generic.npy", **settings).stderr.count(NOTICE) == 1
    python(FIT, tmp_path / "native.npy")
    np.testing.assert_allclose(np.load(tmp_path / "generic.npy"), np.load(tmp_path / "native.npy"), atol=0.02)


SMALL_KERNEL = """
from osdl.kernels.compiler import FLOATS_OUT, kernel

@kernel(FLOATS_OUT)
def double(values):
    values[0] *= 2
"""


@pytest.fixture
def small_kernel(tmp_path, monkeypatch):
    """Runs a new kernel as a new process would, and tells whether it was loaded. There are two cache folders."""
    (tmp_path / "small.py").write_text(SMALL_KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cache, "_cache_roots", lambda: [tmp_path / "image", tmp_path / "home"])

    def run():
        cache.kernel_folder.cache_clear()
        monkeypatch.delitem(sys.modules, "small", raising=False)
        double, values = import_module("small").double, np.ones(1, np.float32)
        double(values)
        assert values[0] == 2
        return bool(double.load().stats.cache_hits)

    monkeypatch.setattr("osdl.kernels.compiler.KERNELS", [])
    yield run
    cache.kernel_folder.cache_clear()


def test_a_cache_that_cannot_be_written_is_still_read(small_kernel, tmp_path, monkeypatch):
    assert not small_kernel()
    usual = tempfile.TemporaryFile

    def refusing(dir):
        """Permissions would not stop root."""
        if "image" in Path(dir).relative_to(tmp_path).parts:
            raise OSError(errno.EROFS, "Read-only file system")
        return usual(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", refusing)
    assert small_kernel()
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    assert [small_kernel(), small_kernel()] == [False, True] and list(tmp_path.glob("home/**/*.nbi"))


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data[:100] + bytes(200) + data[300:]],
    ids=["empty", "cut short", "zeros within"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(small_kernel, tmp_path, ending, damage):
    small_kernel()
    file = next(tmp_path.rglob(f"*.{ending}"))
    file.write_bytes(damage(file.read_bytes()))
    assert [small_kernel(), small_kernel()] == [False, True]


@pytest.fixture
def package(root, tmp_path, monkeypatch):
    """A copy of the package, which the digests follow in place of the real one."""
    copy = shutil.copytree(root / "osdl", tmp_path / "osdl", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(cache, "_PACKAGE", copy)
    return copy


def made_stale(modules, edited):
    """Those of `modules` whose digest changes with an edit of the file `edited`."""

    def digests():
        cache._read.cache_clear()
        return {module: source_digest.__wrapped__(module) for module in modules}

    before = digests()
    with edited.open("a") as source:
        source.write("# edited\n")
    return {module for module, digest in digests().items() if digest != before[module]}


@pytest.mark.parametrize(
    ("edited", "stale"),
    [
        ("ratings/kernels/learning", {"learning"}),
        ("ratings/kernels/coding", {"coding", "learning"}),
        ("kernels/emitter", {"coding", "learning", "neighbours"}),
        ("kernels/compiler", {"coding", "learning", "neighbours", "scoring"}),
        ("kernels/cache", set()),
    ],
)
def test_an_edit_makes_stale_only_the_kernels_that_build_on_it(package, edited, stale):
    modules = [package / f"ratings/kernels/{name}.py" for name in ("coding", "learning", "neighbours", "scoring")]
    assert {module.stem for module in made_stale(modules, package / f"{edited}.py")} == stale


@pytest.mark.parametrize(
    ("statement", "imported"),
    [
        ("from osdl.kernels.simd import at", "kernels/simd"),
        ("from osdl.kernels import compiler, simd as vectors", "kernels/simd"),
        ("from osdl.kernels import (\n    compiler,\n    simd,\n)", "kernels/simd"),
        ("import osdl.kernels.simd as vectors", "kernels/simd"),
        ("from osdl.ratings.kernels import CONSTANT", "ratings/kernels/__init__"),
        ("from osdl.ratings.structures import MAX_ATOMS", "ratings/structures"),
    ],
)
def test_the_digest_follows_each_form_of_import(package, statement, imported):
    (module := package / "new.py").write_text(f"{statement}\n")
    assert made_stale([module], package / f"{imported}.py") == {module}


def test_kernel_modules_use_no_import_that_the_digest_misses(root):
    """It follows absolute imports at the top level."""
    modules = list(root.glob("osdl/**/kernels/*.py"))
    assert len(modules) > 10
    for module in modules:
        for node in ast.walk(ast.parse(module.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom) and re.search(r"osdl|from \.", text := ast.unparse(node)):
                assert node.col_offset == 0 and cache._IMPORT.fullmatch(text), f"{module}: {text}"

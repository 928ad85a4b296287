import errno
import os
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
    """Runs a new kernel as a new process would, and tells whether it was loaded. There are two places to cache it."""
    (tmp_path / "small.py").write_text(SMALL_KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cache, "_places", lambda: [tmp_path / "image", tmp_path / "home"])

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


@pytest.mark.parametrize(
    ("edited", "stale"),
    [
        ("learning", {"learning"}),
        ("coding", {"coding", "learning"}),
        ("emitter", {"coding", "learning", "neighbours"}),
        ("compiler", {"coding", "learning", "neighbours", "scoring"}),
        ("cache", set()),
    ],
)
def test_an_edit_makes_stale_only_the_kernels_that_build_on_it(root, tmp_path, edited, stale):
    original = root / "osdl" / "model" / "kernels"
    copy = shutil.copytree(original, tmp_path / "kernels", ignore=shutil.ignore_patterns("__pycache__"))
    with (copy / f"{edited}.py").open("a") as source:
        source.write("# edited\n")
    names = ("coding", "learning", "neighbours", "scoring")
    digests = {name: {source_digest(folder / f"{name}.py") for folder in (original, copy)} for name in names}
    assert {name for name, both in digests.items() if len(both) == 2} == stale

"""Blocks that change the whole process may overlap, in any order and from any threads, and leave it as it was."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from osdl.core.system.environment import environment
from osdl.core.system.threads import single_threaded_blas


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def three_blas_threads():
    import scipy.linalg  # noqa: F401

    with threadpool_limits(3, "blas"):
        yield


@pytest.mark.usefixtures("three_blas_threads")
def test_blas_is_limited_until_the_last_thread_leaves():
    first, second = single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert other.submit(blas_threads).result() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == {3}
        with threadpool_limits(2, "blas"):  # the caller still has the say
            assert blas_threads() == {2}


def test_scipys_blas_is_limited_even_if_it_is_imported_inside_the_block():
    script = """
import numpy
from threadpoolctl import threadpool_info
from osdl.core.system.threads import single_threaded_blas
threads = lambda: [each["num_threads"] for each in threadpool_info()]
before = threads()
with single_threaded_blas():
    import scipy.linalg
    assert set(threads()) == {1}, threads()
assert set(threads()) == set(before), threads()
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}, check=True)


@pytest.mark.parametrize("callers", [None, "mine"])
def test_overlapping_blocks_put_back_the_callers_variable(monkeypatch, callers):
    if callers:
        monkeypatch.setenv("OSDL_EXAMPLE", callers)
    first, second = environment({"OSDL_EXAMPLE": "1"}), environment({"OSDL_EXAMPLE": "2"})
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert os.environ["OSDL_EXAMPLE"] == "2"
    second.__exit__(None, None, None)
    assert os.environ.get("OSDL_EXAMPLE") == callers

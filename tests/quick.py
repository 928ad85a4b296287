"""The pytest plugin of `make test-quick`. It leaves out slow tests, and fails any other that tries to start Ray."""

import os
from pathlib import Path

import pytest

SLOW_MARKERS = {"slow", "real_data"}
# They run Ray or PostgreSQL.
SLOW_FIXTURES = {"reference", "cluster", "head", "swept", "after_resuming", "postgresql"}
# Of the kinds in logs.py, each of these takes seconds to fit, and "repeated events" takes much the same path.
SLOW_KINDS = ("timed events", "weighted events")
# A whole file, which then need not be imported, or the start of a test's name.
SLOW_TESTS = [
    "batch/test_lists.py",
    "batch/test_own_ray.py",
    "cli/test_commands.py::test_recommend_explain_and_similar",
    "cluster/test_cluster_files.py::test_aws_image_must_be_filled_in",
    "cluster/test_postgresql.py",
    "cluster/test_submit.py",
    "data/readers/test_wide_tables.py::test_no_random_table",
    "evaluation/test_backtest.py::test_on_the_demo_shop",
    "evaluation/test_backtest.py::test_the_command_writes_a_page",
    "evaluation/test_backtest.py::test_the_figures_are_those_of_fit",
    "evaluation/test_pages.py::test_audiences_are_those_of_recommend_users",
    "evaluation/test_targets.py::test_each_user_is_listed_for_in_the_context",
    "features/test_patches.py::test_patching_comes_near",
    "kernels/test_compiling.py::test_kernels_are_right_on_a_generic_cpu",
    "model/test_audiences.py::test_learning_audiences_changes_no_list",
    "model/test_automatic.py::test_an_update_learns_new_users",
    "model/test_automatic.py::test_it_shows_progress",
    "model/test_contract.py::test_a_model_that_started_small",
    "model/test_contract.py::test_threads_batches_and_the_order_of_rows",
    "model/test_event_meaning.py",
    "model/test_events.py::test_a_click_with_no_time",
    "model/test_events.py::test_a_negative_weight_counts_against",
    "model/test_scikit_learn.py::test_a_grid_search_over_a_pipeline",
    "model/test_sessions.py",
    "model/test_target.py",
    "model/test_updates_backlog.py::test_a_stream_in_time",
    "model/test_updates_replace.py::test_a_file_between_any_two_updates",
    "product/test_docs.py::test_the_examples_print",
    "product/test_release.py",
    "product/test_stored_formats.py::test_a_newer_format",
    "product/test_stored_formats.py::test_a_stored_winner_loads_through_pyfunc",
    "product/test_stored_formats.py::test_a_sweep_of_the_first_release",
    "product/test_urls.py::test_the_commands_write_models",
    "ranking/test_influence.py",
    "ranking/test_signals.py::test_a_new_signal_is_one_class",
    "serving/test_command.py",
    "sweep/test_connection.py",
    "sweep/test_cost.py::test_the_memory_of_a_ranker",
    "sweep/test_damage.py::test_a_half_done_sweep",
    "sweep/test_facts.py",
    "sweep/test_faults.py",
    "sweep/test_final_stages.py",
    "sweep/test_lists.py::test_the_default_trial_is_osdl_fit",
    "sweep/test_sequences.py::test_a_damaged_checkpoint",
    "sweep/test_server_faults.py",
    "sweep/test_sweep.py::test_without_jester",
    "tracking/test_caller_process.py::test_the_first_use_of_mlflow",
    "tracking/test_serving.py",
]
TESTS = Path(__file__).parent


def pytest_ignore_collect(collection_path):
    return any(collection_path == TESTS / name for name in SLOW_TESTS) or None


def is_slow(item):
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    return (
        any(marker.name in SLOW_MARKERS for marker in item.iter_markers())
        or not SLOW_FIXTURES.isdisjoint(item.fixturenames)
        or parameters.get("kind") in SLOW_KINDS
        or item.nodeid.removeprefix("tests/").startswith(tuple(SLOW_TESTS))
    )


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if is_slow(item)])
    items[:] = [item for item in items if not is_slow(item)]


@pytest.fixture(scope="session", autouse=True)
def ray_refused(tmp_path_factory):
    """`ray.init` and `ray start` each call a hook first. A process that cannot import ours stops there too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(TESTS / "hooks")
        patch.setenv("PYTHONPATH", str(TESTS / "hooks"), prepend=os.pathsep)
        patch.setenv("RAY_RUNTIME_ENV_HOOK", "no_ray.refuse")
        patch.setenv("RAY_START_HOOK", "no_ray.refuse")
        patch.setenv("OSDL_TEST_RAY_REFUSED", str(tmp_path_factory.getbasetemp() / "ray-refused"))
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if (name := os.environ.get("OSDL_TEST_RAY_REFUSED")) and Path(name).exists():
        Path(name).unlink()
        report.outcome = "failed"
        report.longrepr = "This test starts Ray, which `make test-quick` forbids. Mark it with @pytest.mark.slow."
    return report

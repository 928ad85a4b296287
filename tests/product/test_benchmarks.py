import runpy

import pytest

from osdl.data.shards import read_manifest


@pytest.fixture
def command(root, monkeypatch):
    monkeypatch.syspath_prepend(root)
    return runpy.run_module("benchmarks")


@pytest.mark.slow
def test_every_measure_is_listed_and_explains_itself(command, capsys):
    def help_of(*words):
        with pytest.raises(SystemExit, match="0"):
            command["main"]([*words, "--help"])
        return capsys.readouterr().out

    listing = help_of()
    for measures in command["SUBJECTS"].values():
        for name in measures:
            assert f"\n  {name} " in listing
            assert f"usage: python -m benchmarks {name} " in help_of(name)


def test_a_missing_data_set_is_named(command, tmp_path):
    with pytest.raises(SystemExit, match=f"{tmp_path}/ml-latest-small/ratings.csv is not there"):
        command["main"](["features", "--data", str(tmp_path)])


def test_an_unknown_log_is_refused_with_the_choices(command):
    with pytest.raises(SystemExit, match=r"no retial\. Choose from: retail, "):
        command["main"](["logs", "retial", "--no-peers"])


def test_generated_shards_have_the_size_that_was_asked_for(command, tmp_path):
    command["main"](["generate", str(tmp_path / "shards"), "--ratings", "2e3", "--users", "100", "--items", "50"])
    manifest = read_manifest(tmp_path / "shards")
    assert (manifest.users, manifest.items, manifest.ratings) == (100, 50, 2000)

import re
from pathlib import Path

import pytest

import osdl
from osdl.sweep.ray_tune.losses import MAX_LOSSES, Losses


def lose(losses, key, node):
    return losses.note_loss(key, node, workers=1, error="no reason")


def test_a_lost_node_never_counts_against_a_trial():
    living = set()
    losses = Losses(lambda: living, node_timeout=0)
    losses.note_success()
    for number in range(50):
        living.add(f"node {number}")  # Ray has yet to miss it
        assert lose(losses, "trial", f"node {number}")
        living.clear()


@pytest.mark.parametrize("node_is_lost", [False, True])
def test_a_trial_is_blamed_only_once_its_last_node_is_known_to_live(node_is_lost):
    living = {"steady", "spot"}
    losses = Losses(lambda: living, node_timeout=0)
    losses.note_success()
    assert all(lose(losses, "trial", "steady") for _ in range(MAX_LOSSES - 1))
    assert not lose(losses, "trial", "spot")
    living -= {"spot"} if node_is_lost else set()
    assert losses.verdicts() == {"trial": not node_is_lost} and not losses.verdicts()


def test_workers_that_never_start_end_the_sweep():
    losses = Losses(lambda: {"node"}, node_timeout=0)
    with pytest.raises(osdl.OsdlError, match=r"keep dying \(no reason\)"):
        for _ in range(20):
            lose(losses, None, None)


def test_only_public_parts_of_ray_are_used_but_for_its_loopback_switch_and_token():
    sources = "".join(path.read_text() for path in Path(osdl.__file__).parent.rglob("*.py"))
    assert "tune.Tuner(" in sources
    private = re.findall(r".*(?:\bray(?:\.\w+)*\._\w|ray\.tune\.execution|TuneController).*", sources)
    # A caller with callbacks shares its process with the sweep, and Ray reads these two settings only once.
    assert [line.split('"')[1] for line in private] == ["ray._private.ray_constants", "ray._raylet"]

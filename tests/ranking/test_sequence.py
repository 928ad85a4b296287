"""The sequence model: its two implementations, its training, and its place in a ranker."""

import subprocess
import sys
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from logs import AISLES, ITEMS, sequel_of, shop_log

import osdl
from osdl.core.histories import Histories
from osdl.model.fitting import WholeFit
from osdl.model.inputs.training import TrainingInputs
from osdl.model.storage import read_state, state_to_bytes
from osdl.ranking.feedback import Feedback
from osdl.ranking.sequence import epochs, training
from osdl.ranking.sequence.epochs import TrainingLog
from osdl.ranking.sequence.inputs import GAPS, KINDS, WINDOW, Sequences
from osdl.ranking.sequence.network import Network, weight_shapes
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.ranking.signals.sequence import with_sequence
from osdl.ranking.training import pipeline

TINY = SequenceSettings(width=16, layers=1, epochs=6, rate=0.02, negatives=64)
IN_ORDER = Feedback(kind="events", liked=0, timing="order")


def whole_fit(log, **options):
    given = TrainingInputs.of_log(log, None, {}, None, "original")
    return WholeFit(given, given.feedback, 0, **options)


@cache
def ranked():
    fit = whole_fit(shop_log())
    return fit.state(settings=with_sequence(replace(fit.default_settings, networks=1, steps=300), TINY))


def history(items, times, **details):
    order = np.lexsort((times, items))
    values = np.array(details.pop("values", np.ones(len(items))), "f4")
    details = {name: np.array(each)[order] for name, each in {"times": np.array(times, float), **details}.items()}
    return Histories(np.array([0, len(items)]), np.array(items, "i4")[order], values[order], **details)


def random_sequences(random, lengths):
    size = sum(lengths)
    columns = (random.integers(top, size=size) for top in (30, 30, GAPS, KINDS))
    return Sequences(np.cumsum([0, *lengths]), *columns)


@pytest.mark.parametrize("layers", [1, 3])
def test_numpy_gives_the_codes_that_pytorch_trains(layers):
    random = np.random.default_rng(layers)
    weights = {name: random.normal(0, 0.5, shape).astype("f4") for name, shape in weight_shapes(30, 12, layers).items()}
    batch, network = random_sequences(random, [1, 7, WINDOW, 2]), Network(np.arange(30), weights)
    unit = training.unit_codes({name: torch.from_numpy(each) for name, each in weights.items()}, layers, batch)
    codes = [network.code(batch.latest(row)) for row in range(len(batch))]
    np.testing.assert_allclose(codes, unit.numpy()[batch.starts[1:] - 1] * weights["gain"], atol=1e-4)


def test_the_running_means_and_their_gradients_are_those_of_a_plain_loop():
    generator = torch.Generator().manual_seed(0)
    parts, given = (torch.randn(9, width, generator=generator, requires_grad=True) for width in (15, 5))
    masks, heed = (torch.rand(9, 5, generator=generator) for _ in range(2))
    starts, means, (gates, values, scales) = np.array([0, 4, 4, 5, 9]), [], parts.split(5, 1)
    for event in range(9):
        before, gate = 0 if event in starts else means[-1], gates[event].sigmoid()
        means.append((1 - gate) * before + gate * values[event])
    plain = given + torch.stack(means) * (1 + scales) * masks
    quick = training._WithRunningMeans.apply(starts, parts.clone(), masks, given)
    gradients = [torch.autograd.grad((each * heed).sum(), (parts, given)) for each in (plain, quick)]
    torch.testing.assert_close((quick, gradients[1]), (plain, gradients[0]))


def test_the_softmaxs_totals_and_their_gradients_are_pytorchs_own():
    generator = torch.Generator().manual_seed(0)
    inputs = [torch.randn(shape, generator=generator, requires_grad=True) for shape in ((6, 4), (5, 4), (5,))]
    plain, quick = (inputs[0] @ inputs[1].T + inputs[2]).logsumexp(1), training._LogTotals.apply(*inputs)
    gradients = [torch.autograd.grad(each @ torch.arange(6.0), inputs) for each in (plain, quick)]
    torch.testing.assert_close((quick, gradients[1]), (plain, gradients[0]))


def test_only_the_items_of_one_basket_change_places():
    read = Sequences.of(history(range(7), [0, 0, 0, 5, 9, 9, 20]), np.arange(7))
    orders = {tuple(read.with_baskets_shuffled(np.random.default_rng(seed)).items) for seed in range(100)}
    assert len(orders) == 12 and all(sorted(each[:3]) == [0, 1, 2] and each[3::3] == (3, 6) for each in orders)


def test_a_history_is_read_in_order_with_its_gaps_and_kinds_and_without_unknown_items():
    log = history([9, 4, 7, 5, 4], [0, 1, 50, 101, 101], kinds=[0, 1, 1, 40, -1], values=[1, -1, 1, 1, 1])
    read = Sequences.of(log, np.array([4, 5, 9]))
    assert read.items.tolist() == [2, 0, 0, 1]
    assert read.gaps.tolist() == [GAPS - 1, 1, 7, 0]
    assert read.kinds.tolist() == [1, KINDS - 1, 0, KINDS - 2]


def test_each_event_is_taught_the_next_event_of_the_target():
    log = history([1, 2, 3, 4, 5, 6], range(6), kinds=[1, 1, 0, 0, 0, 1], values=[1, 1, 1, -1, 1, 1])
    data = TrainingLog(log, replace(IN_ORDER, target=1))
    (batch,) = data.batches(np.random.default_rng(0))
    assert dict(zip(data.items[batch.items], data.items[batch.values], strict=True)) == {1: 3, 2: 3, 3: 5, 4: 5}


def test_an_epoch_has_each_event_of_a_long_history_once_and_only_the_most_used_items(monkeypatch):
    batches = list(TrainingLog(history(range(450), range(450)), IN_ORDER).batches(np.random.default_rng(0)))
    assert sorted(np.concatenate([each.items for each in batches])) == list(range(449))
    assert all(each.counts.max() <= WINDOW and np.all(each.values == each.items + 1) for each in batches)
    monkeypatch.setattr(epochs, "MOST_ITEMS", 2)
    assert TrainingLog(history([8, 3, 8, 5, 5], range(5)), IN_ORDER).items.tolist() == [5, 8]


def test_training_goes_on_from_a_checkpoint_as_if_unbroken():
    data = whole_fit(shop_log(60)).data
    whole, resumed = (training.Training(TrainingLog(data.log, data.feedback), TINY) for _ in range(2))
    whole.run_epoch()
    resumed.restore(whole.to_arrays())
    assert resumed.run_epoch() == whole.run_epoch()
    np.testing.assert_equal(resumed.network.weights, whole.network.weights)


@pytest.mark.parametrize("structure", ["toroid", "tree"])
def test_the_penalty_switches_groups_of_atoms_off(structure):
    data, penalties = whole_fit(shop_log(60)).data, []
    log = TrainingLog(data.log, data.feedback)
    batch = next(log.batches(np.random.default_rng(0)))
    for kappa in (0, 10):
        run = training.Training(log, settings := replace(TINY, width=20, structure=structure, kappa=kappa))
        run.run_epoch(), run.run_epoch()
        codes = training.unit_codes({x: torch.from_numpy(y) for x, y in run.network.weights.items()}, 1, batch)
        penalties.append(training.group_penalty(codes, torch.from_numpy(settings.groups())))
    assert penalties[1] < 0.7 * penalties[0] and penalties[0] <= 1


def test_it_learns_what_follows_what_and_a_new_event_changes_the_code_at_once():
    model, found = osdl.OSDL.from_state(ranked()), 0
    network = model.state_.ranker.generator.signals["sequence"].network
    for item in range(0, 40, 2):
        model.partial_fit(
            pd.DataFrame({"user": ["new"], "item": item, "time": f"2025-01-01 00:{item:02}"}), retrain=False
        )
        generator = model.state_.ranker.generator
        best = generator.signals["sequence"].retrieve(generator.users(model.state_.histories(["new"]), None))
        found += str(sequel_of(item)) in model.state_.items.texts[best.items[np.argsort(-best.values)[:3]]]
    assert found >= 14 and generator.signals["sequence"].network is network


def test_a_new_item_changes_no_code_and_can_be_listed():
    model = osdl.OSDL.from_state(ranked())
    rows = pd.DataFrame({"user": range(102, 320, AISLES), "item": ITEMS + 1, "time": "2024-07-19"})
    codes = []
    for state in (model.state_, model.partial_fit(rows).state_):
        generator = state.ranker.generator
        codes.append(generator.signals["sequence"]._predict(generator.users(state.histories(["102"]), None)).codes)
    assert codes[0].any() and np.array_equal(*codes)
    lists = model.recommend(list(range(0, 100, AISLES)), n=ITEMS // AISLES)  # for others of the same aisle
    assert np.mean(lists.groupby("user")["item"].max() == ITEMS + 1) > 0.5


def test_lists_do_not_depend_on_who_else_is_asked_for():
    model = osdl.OSDL.from_state(ranked())
    alone = pd.concat([model.recommend([user]) for user in range(8)], ignore_index=True)
    pd.testing.assert_frame_equal(model.recommend(list(range(8))), alone, check_exact=True)


@pytest.mark.parametrize("by_user", [False, True])
def test_the_model_has_seen_none_of_the_events_that_the_reranker_is_taught(by_user):
    fit, seen, asked = whole_fit(shop_log(80), by_user=by_user), [], []
    begin, add = training.Training.__init__, pipeline._ExampleSet.add_home

    def events(log):
        return set(zip(log.keys(), log.times, strict=True))

    def noting_log(self, data, *others):
        seen.append(events(data.log))
        begin(self, data, *others)

    def noting_split(self, split, *others):
        asked.append((events(split.later), seen[0] | seen[-1]))
        add(self, split, *others)

    with (
        patch.object(training.Training, "__init__", noting_log),
        patch.object(pipeline._ExampleSet, "add_home", noting_split),
    ):
        fit.state(settings=with_sequence(replace(fit.default_settings, networks=1, steps=5), replace(TINY, epochs=1)))
    assert len(asked) > 1 and all(later and known and not later & known for later, known in asked)
    assert len(seen) == len(asked) + 2 and seen[-1] == events(fit.data.log)


WITHOUT_PYTORCH = """
import sys, warnings
sys.modules["torch"] = None
import pandas as pd, osdl
model, more = osdl.load(sys.argv[1]), pd.read_csv(sys.argv[2])
print(model.recommend(3)["item"].tolist())
model.partial_fit(more).forget([5]).add_items(pd.DataFrame({"item": [1, 900], "brand": "a"}))
for page in (model.recommend(3), model.related_items([1]), model.rerank(3, [1, 900]), model.recommend_users([1])):
    assert len(page)
assert len(model.explain(3, 7)) and "sequence" in model.state_.ranker.generator.signals
"""


@pytest.mark.slow
def test_a_file_lists_and_learns_without_pytorch(tmp_path):
    model = osdl.OSDL.from_state(ranked())
    model.save(tmp_path / "model.npz")
    shop_log(200, seed=1).eval("user = user + 1000").to_csv(tmp_path / "more.csv", index=False)
    command = [sys.executable, "-c", WITHOUT_PYTORCH, tmp_path / "model.npz", tmp_path / "more.csv"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, str(model.recommend(3)["item"].tolist())), done.stderr


@pytest.mark.parametrize("name", ["items", "gaps", "dictionary", "gate_0"])
def test_weights_that_do_not_fit_together_are_refused(name):
    arrays = ranked().ranker.generator.signals["sequence"].to_arrays()
    with (
        patch.object(Network, "to_arrays", lambda self: arrays | {name: arrays[name][1:]}),
        pytest.raises(osdl.OsdlError, match="is damaged"),
    ):
        read_state(state_to_bytes(ranked()))

import pytest
from pages import blocks
from ratings import long_tailed

import osdl
from osdl.data.demo import demo_ratings
from osdl.data.ingest import ingest
from osdl.evaluation.dataset import load_dataset
from osdl.sweep.samplers.grid import expand
from osdl.sweep.spec import load_spec
from osdl.sweep.spec.text import parse_number

TEXT = """# résumé
structures:
  - toroid: {side: 10, radius: [3, 4]}
  - tree: {levels: [4]}
  - groups: {groups: [[0, 1], [1, 2]], weights: [2, [1, 3]]}
kappa: [2^-2, 2^-10, 1e-3]
rho: [0, 1/32]
batch_size: [8, 16]
centering: [none]
correction: {scheme: [S1, S2_0], beta: [1.8, 3.4], gamma: {gamma0: [1, 1.1], gamma1: [-1.5, -1, -0.5]}}
metric: mae
early_stopping: {group_by: [structure, R]}
"""


def spec_from(tmp_path, text, encoding="utf-8"):
    (tmp_path / "spec.yaml").write_bytes(text.encode(encoding))
    return load_spec(tmp_path / "spec.yaml")


@pytest.fixture(scope="module")
def splits(tmp_path_factory):
    ingest(demo_ratings(users=1500, items=40, seed=2), shards := tmp_path_factory.mktemp("shards"))
    return load_dataset(shards).splits


def test_a_spec_expands_to_its_grid(tmp_path, splits):
    spec = spec_from(tmp_path, TEXT)
    trials = expand(spec, splits)
    assert len(set(trials)) == 4 * 3 * 2 * 2 and spec.correction.size == 2 * 3 + 2 * 6
    assert {trial.kappa for trial in trials} == {0.25, 2**-10, 0.001}
    assert osdl.Groups([[0, 1], [1, 2]], [2, [1, 3]]) in spec.structures
    assert spec.early_stopping.group_by == ("structure", "batch_size")
    reseeded = expand(spec_from(tmp_path, TEXT + "seed: 1"), splits)
    assert [trial.kappa for trial in reseeded] != [trial.kappa for trial in trials]


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_a_spec_reads_alike_however_it_was_saved(tmp_path, encoding, line_end):
    saved = TEXT.replace("\n", line_end).replace("kappa", "Kappa ").replace("  - ", "\t- ").replace("S2_0", "s2_0")
    with pytest.warns(UserWarning, match="Line 3 is indented with a tab"):
        assert spec_from(tmp_path, saved, encoding) == spec_from(tmp_path, TEXT)


def test_keys_of_later_releases_join_a_specs_identity_only_when_they_are_used(tmp_path):
    released = ["structures", "kappa", "rho", "batch_size", "eta", "centering", "ridge", "passes", "correction.scheme"]
    released += ["correction.beta", "correction.gamma", "metric", "early_stopping", "finalists", "seed"]
    plain = spec_from(tmp_path, TEXT)
    assert list(plain.to_dict()) == released and not (plain.blend or plain.ranking or plain.adaptive)
    assert spec_from(tmp_path, TEXT + "trainer: online\nblend: no\nranking: off\nsearch: grid") == plain
    added = spec_from(tmp_path, TEXT + "trainer: auto\nblend: true\nranking: yes\nsearch: {adaptive: 30}\n")
    assert added.to_dict() == plain.to_dict() | {
        "trainer": "auto",
        "blend": True,
        "ranking": True,
        "search": {"adaptive": 30, "per_generation": 4},
    }
    sized = spec_from(tmp_path, "structures: Auto\nprior_ridge: [30, 3]")
    assert sized.auto_structures and (sized.to_dict()["structures"], sized.to_dict()["prior_ridge"]) == (
        "auto",
        [3, 30],
    )
    ranged = spec_from(tmp_path, "search: adaptive\nkappa: {log: [2^-14, 2]}\npasses: {linear: [1, 4]}").to_dict()
    assert (ranged["kappa"], ranged["passes"]) == ({"log": [2**-14, 2]}, {"linear": [1, 4]})


@pytest.mark.parametrize(
    "text", ["2^-5", "2**-5", "2^(-5)", "2⁻⁵", "2^−5", "1/32", " 1 / 2^5", ".03125", "3.125E-2", "0,03125"]
)
def test_numbers_as_people_write_them(text):
    assert parse_number(text, "rho", in_list=True) == 1 / 32


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kapa: 1", "Unknown key 'kapa' in the spec. Did you mean 'kappa'"),
        ("structures: [{toroid: {raduis: 1}}]", "'raduis' in toroid. Did you mean 'radius'"),
        ("structures: [{torus: {side: 3}}]", "Did you mean 'toroid'"),
        ("correction: {shceme: S1}", "Did you mean 'scheme'"),
        ("early_stopping: {group_by: [structur]}", "Did you mean 'structure'"),
        ("kappa: [1, big]", "kappa: 'big' is not a number"),
        ("kappa: 1/0", "not a number"),
        ("kappa: 9^9^9", "not a number"),
        ("kappa: [0]", "above 0"),
        ("kappa: []", "empty list"),
        ("rho: 0,5", "more than one way"),
        ("batch_size: 2.5", "whole number"),
        ("rho: 0\nrho: 1", "line 2: 'rho' is given twice"),
        ("kappa: [1\nrho: 2", "line 2"),
        ("", "The spec is empty"),
        ("# kappa: 1\n---\n", "The spec is empty"),
        ("correction:\n    scheme: S1\n\tbeta: 1", "Line 3 is indented with a tab"),
        ("structures:\n  - toroid:\n\t\tside: 3", "Unknown key 'side'.*Line 3 is indented with a tab"),
        ("trainer: onlin", "Did you mean 'online'"),
        ("blend: 2", "blend cannot be '2'"),
        ("kappa: {log: [1, 2]}", "Add `search"),
        ("search: {adaptive: 0}", "adaptive must be a whole number"),
        ("search: adaptive\nkappa: {log: [2, 1]}", "the lowest and then the highest"),
        ("search: adaptive\nrho: {log: [0, 1]}", "cannot start at 0"),
        ("search: adaptive\neta: {linear: [0.5, 3]}", "below 2"),
        ("search: adaptive\ncentering: {linear: [0, 1]}", "cannot have a range"),
        ("- 1", "must be a mapping"),
        ("version: 2\nnovelty: 1", "newer than this osdl"),
        (f"kappa: {list(range(1, 400))}\nrho: {list(range(400))}", "the limit is 100,000"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_spec_names_the_fault(tmp_path, text, message):
    with pytest.raises(osdl.OsdlError, match=message):
        spec_from(tmp_path, text)


def test_the_presets(splits, tmp_path):
    paper, quick = load_spec("paper"), load_spec("quick")
    assert (len(expand(paper, splits)), paper.correction.size) == (1600, 76)
    assert len(expand(quick, splits)) >= 24 and {each.kind for each in quick.structures} == {"toroid", "tree"}
    assert "learned" in load_spec("best").correction.schemes
    assert spec_from(tmp_path, "version: 1").correction == paper.correction
    with pytest.raises(osdl.OsdlError, match="Did you mean 'quick'"):
        load_spec("quik")


def test_auto_follows_the_data(tmp_path):
    def online_trials(shards):
        return [each for each in expand(load_spec("quick"), load_dataset(shards).splits) if each.trainer == "online"]

    grids = []
    for scale in (1, 16):
        long_tailed(scale=scale).to_parquet(tmp_path / f"{scale}.parquet")
        ingest([tmp_path / f"{scale}.parquet"], tmp_path / str(scale))
        grids.append(online_trials(tmp_path / str(scale)))
    assert all(trial.ridge > 0 and trial.centering == "bias" and trial.passes > 1 for trial in grids[0])
    assert max(trial.ridge for trial in grids[1]) == pytest.approx(
        16 * max(trial.ridge for trial in grids[0]), rel=0.05
    )
    assert {trial.kappa for trial in grids[1]} == {64 * trial.kappa for trial in grids[0]}
    ingest(["demo"], tmp_path / "demo")
    assert all(trial.ridge == 0 for trial in online_trials(tmp_path / "demo"))


def test_the_manuals_specs_are_valid(tmp_path, splits):
    grid, adaptive = (spec_from(tmp_path, code) for _, code in blocks("docs/specs.md", "yaml"))
    assert len(expand(grid, splits)) == 96 and set(adaptive.ranges) == {"kappa", "rho"}


def test_a_search_for_lists_cannot_do_without_a_ranker():
    with pytest.raises(osdl.OsdlError, match="cannot have `ranking: false`"):
        load_spec({"metric": "ndcg", "ranking": False})
    assert not load_spec({"ranking": False}).ranking

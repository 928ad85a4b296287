import math

import pytest

from osdl.core.system import threads

V1 = {"cpu/box/cpu.cfs_quota_us": "200000\n", "cpu/box/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/pod/box", {"pod/cpu.max": "150000 100000\n", "pod/box/cpu.max": "max 100000\n"}, 1.5),
        ("5:memory:/other\n4:cpu,cpuacct:/box", V1, 2),
        ("4:cpu,cpuacct:/box", V1 | {"cpu/box/cpu.cfs_quota_us": "-1\n"}, math.inf),
        ("0::/", {}, math.inf),
    ],
)
def test_a_containers_cpu_limit_is_read(tmp_path, groups, files, expected):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads.cpu_limit(tmp_path) == expected


def test_a_small_container_on_a_large_host_uses_its_own_cores(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    for limit, cores in ((2, 2), (0.25, 1), (math.inf, 64)):
        monkeypatch.setattr(threads, "cpu_limit", lambda limit=limit: limit)
        assert threads.usable_cores() == cores

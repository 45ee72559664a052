"""What does not fit in memory is refused at once, by the limits that really bind the process."""

import math
import tracemalloc

import numpy as np
import pytest
from models import MODELS

import robustkf as rk
from robustkf._inputs import checks, machine

VERSION_1 = {
    "proc/self/cgroup": "4:memory:/box/job\n2:cpu,cpuacct:/box\n0::/\n",
    "sys/fs/cgroup/memory/box/memory.limit_in_bytes": "3000000\n",
    "sys/fs/cgroup/memory/box/job/memory.limit_in_bytes": "9223372036854771712\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/cpu,cpuacct/box/cpu.cfs_quota_us": "50000\n",
    "sys/fs/cgroup/cpu,cpuacct/box/cpu.cfs_period_us": "100000\n",
}
VERSION_2 = {
    "proc/self/cgroup": "0::/box\n",
    "sys/fs/cgroup/memory.max": "3000000\n",
    "sys/fs/cgroup/box/memory.max": "max\n",
    "sys/fs/cgroup/cpu.max": "max 100000\n",
    "sys/fs/cgroup/box/cpu.max": "50000 100000\n",
}


def write(files, root):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.mark.parametrize(
    ("listed", "mounted", "folder"),
    [
        ("3:cpuacct,cpu:/box", "/ /sys/fs/cgroup/cpu,cpuacct", "sys/fs/cgroup/cpu,cpuacct/box"),
        ("3:cpu,cpuacct:/box", "/ /sys/fs/cgroup/cpuacct,cpu", "sys/fs/cgroup/cpuacct,cpu/box"),
        ("3:cpuacct,cpu:/box", None, "sys/fs/cgroup/cpu,cpuacct/box"),
        ("3:cpuacct,cpu:/box", None, "sys/fs/cgroup/cpu"),
        ("3:cpu,cpuacct:/box", "/ /cgroup/cpu", "cgroup/cpu/box"),
        ("3:cpu,cpuacct:/pod/box/job", "/pod/box /sys/fs/cgroup/cpu", "sys/fs/cgroup/cpu/job"),
        ("3:cpu,cpuacct:/", "/pod/box /sys/fs/cgroup/cpu", "sys/fs/cgroup/cpu"),
        ("3:cpu,cpuacct:/my box:1", r"/ /my\040groups", "my groups/my box:1"),
        ("0::/box", "/ /sys/fs/cgroup/unified", "sys/fs/cgroup/unified/box"),
        ("0::/pod/box/job", "/pod/box /sys/fs/cgroup", "sys/fs/cgroup/job"),
    ],
)
def test_the_quota_is_found_wherever_the_groups_are_mounted(listed, mounted, folder, tmp_path):
    if listed.startswith("0::"):
        system, limits = "cgroup2 cgroup2 rw", {"cpu.max": "150000 100000\n"}
    else:
        system = "cgroup cgroup rw,cpuacct,cpu"
        limits = {"cpu.cfs_quota_us": "150000\n", "cpu.cfs_period_us": "100000\n"}
    files = {"proc/self/cgroup": f"5:cpuset:/\n{listed}\n"}
    files |= {f"{folder}/{name}": text for name, text in limits.items()}
    if mounted:
        files["proc/self/mountinfo"] = (
            "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
            f"30 20 0:31 /neighbour /other rw - {system}\n"
            f"31 20 0:31 {mounted} rw,nosuid shared:9 - {system}\n"
        )
        files["other/cpu.max"] = "10000 100000\n"  # It binds someone else.
    write(files, tmp_path)
    assert machine.processor_quota(tmp_path) == 1.5


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_a_containers_limits_count(files, tmp_path, monkeypatch):
    assert machine.memory(tmp_path) > 3e6 and machine.processor_quota(tmp_path) == math.inf
    write(files, tmp_path)
    assert machine.memory(tmp_path) == 3e6 and machine.processor_quota(tmp_path) == 0.5
    monkeypatch.setattr(machine, "_QUOTA", 0.5)
    assert machine.cores() == 1


VAST = np.broadcast_to(0.0, (10**6, 10**7, 1))  # Scanning it would take hours.


@pytest.mark.parametrize(
    "call",
    [
        lambda: rk.filter(MODELS["trend"], VAST, rk.Kalman()),
        lambda: rk.filter(MODELS["trend"], VAST),
        lambda: rk.smooth(MODELS["trend"], VAST, rk.RLS()),
        lambda: rk.smooth(MODELS["trend"], VAST),
        lambda: rk.smooth(MODELS["trend"], VAST.reshape(-1), keep="loglik"),
        lambda: rk.fit(MODELS["trend"], VAST, pooled=True),
        lambda: rk.clean(VAST),
        lambda: rk.exponential.holt(VAST),
        lambda: rk.Stream(MODELS["trend"]).extend(VAST),
        lambda: rk.kinematic(dt=VAST[..., 0]),
        lambda: rk.Model(1, 1, 1, VAST[..., None]),
        lambda: rk.structural(regressors=VAST),
    ],
)
def test_a_size_is_refused_before_the_data_are_read(call):
    with pytest.raises(MemoryError, match="would take"):
        call()


def test_only_a_models_matrices_are_limited_to_2000():
    assert rk.kinematic(order=0, dt=np.ones((2001, 2001))).transition_cov.shape[:2] == (2001, 2001)
    with pytest.raises(ValueError, match="2,001 states"):
        rk.Model(np.broadcast_to(0.0, (2001, 2001)), 1, 1, 1)


@pytest.mark.filterwarnings("ignore::robustkf.DataWarning")
@pytest.mark.parametrize(
    "call",
    [
        rk.clean,
        lambda y: rk.smooth(MODELS["trend"], y, keep="signal"),
        lambda y: rk.smooth(MODELS["seasonal"], y, keep="signal"),
        lambda y: rk.fit(MODELS["trend"], y, max_iter=2),
        lambda y: rk.fit(MODELS["trend"], y, algorithm="em", max_iter=2, free="transition"),
    ],
)
def test_the_working_memory_is_counted(call, monkeypatch):
    """It is refused with less than it is measured to take, and not with three times that."""
    y = np.random.default_rng(0).normal(size=50_000) + 30 * (np.arange(50_000) > 9000)
    y[::50] += 20
    call(y[:300])  # for the imports
    tracemalloc.start()
    call(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(checks, "MEMORY", 3 * peak)
    call(y)
    monkeypatch.setattr(checks, "MEMORY", 0.9 * peak)
    with pytest.raises(MemoryError, match="working memory"):
        call(y)

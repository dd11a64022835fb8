"""Containers and SLURM jobs, as their files and variables show them."""

import os

import pytest

from sinoflow.pipeline.errors import InputError, TooLarge
from sinoflow.pipeline.parallel import memory
from sinoflow.pipeline.parallel.limits import core_limits, memory_limits
from sinoflow.pipeline.parallel.memory import Cap, bytes_in

DOCKER_2 = {
    "proc/self/cgroup": "0::/",
    "sys/fs/cgroup/memory.max": "4000",
    "sys/fs/cgroup/memory.current": "900",
    "sys/fs/cgroup/memory.stat": "anon 200\ninactive_file 600",
    "sys/fs/cgroup/cpu.max": "250000 100000",
}
SLURM_2 = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0",
    "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
    "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "max 100000",
    "sys/fs/cgroup/slurm/job_7/memory.max": "4000",
    "sys/fs/cgroup/slurm/job_7/memory.current": "300",
    "sys/fs/cgroup/slurm/job_7/memory.stat": "inactive_file 0",
    "sys/fs/cgroup/slurm/cpu.max": "300000 100000",
    "sys/fs/cgroup/slurm/job_8/memory.max": "5",
}
DOCKER_1 = {
    "proc/self/cgroup": "5:cpu,cpuacct:/docker/ab\n4:memory:/docker/ab\n1:name=systemd:/x",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "4000",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "400",
    "sys/fs/cgroup/memory/memory.stat": "total_inactive_file 100",
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "300000",
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
}


@pytest.fixture(autouse=True)
def outside_slurm(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize("files", [DOCKER_2, SLURM_2, DOCKER_1])
def test_the_limits_of_a_control_group_and_of_those_above_it_count(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(memory_limits(tmp_path)) == [(4000, 300)]
    assert list(core_limits(tmp_path)) == [3]


@pytest.mark.parametrize("given", [{"MEM_PER_NODE": "1500"}, {"MEM_PER_CPU": "500"}])
def test_a_slurm_job_without_control_groups_sets_the_default_cap(given, monkeypatch, tmp_path):
    for name, value in (given | {"CPUS_ON_NODE": "3"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert list(core_limits(tmp_path)) == [3]
    assert 1200 << 20 < Cap.of().size_bytes <= 1500 << 20
    assert Cap.of("1TB") == Cap(1500 << 20, is_asked=False)


@pytest.mark.parametrize("text", ["4GB", "4 gb", "4G", "4000MB", "4e9", " 4GB ", 4 * 10**9])
def test_sizes_are_read_as_people_type_them(text):
    assert bytes_in(text, "--memory") == 4 * 10**9


@pytest.mark.parametrize("text", ["", "GB", "4", "-2GB", "0", "lots", "4,5GB", "50%", "nan", 4])
def test_what_is_no_size_is_refused_with_an_example(text):
    with pytest.raises(InputError, match=r"--memory: .* as in 800MB or 4GB"):
        bytes_in(text, "--memory")


def test_a_refusal_names_a_cap_that_is_enough():
    with pytest.raises(TooLarge, match=r"--memory (\d+)MB") as refusal:
        Cap(10**9, True).check(3.21e9, "It", "")
    named = int(str(refusal.value).rpartition("--memory ")[2].removesuffix("MB.")) * 10**6
    assert 0 <= named - memory.base_bytes() - 3.21e9 < 1e8

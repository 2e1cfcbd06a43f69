"""Memory checks see the limits of the process and of its container."""

import psutil
import pytest
import torch

from qdiffuse.base.memory import tightest_limit

GIB = 2**30


@pytest.mark.parametrize(
    "groups, files",
    [
        (
            "0::/",
            {
                "memory.max": 4 * GIB,
                "memory.current": 3 * GIB,
                "memory.stat": f"anon {2 * GIB}\nactive_file {GIB // 2}\ninactive_file {GIB // 2}",
            },
        ),
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/step/memory.current": GIB,
                "job/memory.max": 3 * GIB,
                "job/memory.current": GIB,
            },
        ),
        (
            "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n0::/",  # The container sees its group as the root.
            {
                "memory/memory.limit_in_bytes": 3 * GIB,
                "memory/memory.usage_in_bytes": 2 * GIB,
                "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {GIB}",
            },
        ),
    ],
)
def test_a_containers_limit_is_found_and_its_cached_files_count_as_free(tmp_path, groups, files):
    named = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in named.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert tightest_limit(tmp_path) == (2 * GIB, "the container's limit")


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces these limits")
@pytest.mark.parametrize("kind, usage, name", [("AS", "vms", "ulimit -v"), ("DATA", "data", "ulimit -d")])
def test_a_network_too_large_for_the_shells_limit_is_refused(cli, kind, usage, name):
    import qdiffuse.diffusion.fit  # noqa: F401  Libraries load before the limit is set.

    process, kind = psutil.Process(), getattr(psutil, f"RLIMIT_{kind}")
    usual = process.rlimit(kind)
    process.rlimit(kind, (getattr(process.memory_info(), usage) + GIB // 2, usual[1]))
    try:
        status, _, err = cli("train", "moons", "--score", "mlp", "--width", 2000, "--out", "model")
    finally:
        process.rlimit(kind, usual)
    assert status == 1
    assert f"is free under {name}: lower its width" in err


@pytest.mark.parametrize("allocate", [torch.empty, bytearray])
def test_an_allocation_that_fails_ends_in_one_line(cli, monkeypatch, allocate):
    monkeypatch.setattr("qdiffuse.load", lambda _: allocate(2**60))
    status, _, err = cli("sample")
    assert (status, err.count("\n")) == (1, 1)
    assert err.startswith("error: out of memory")


def test_a_fault_of_the_program_keeps_its_traceback(cli, monkeypatch):
    monkeypatch.setattr("qdiffuse.load", lambda _: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError):
        cli("sample")

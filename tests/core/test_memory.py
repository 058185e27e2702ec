from types import SimpleNamespace

import pytest

from napari_colorvtv.core import memory

V2 = {
    "memory.max": 1000,
    "memory.current": 900,
    "memory.stat": "anon 500\nfile 400\nactive_file 100\ninactive_file 250\nshmem 50",
}
V1 = {
    "memory.limit_in_bytes": 1000,
    "memory.usage_in_bytes": 900,
    "memory.stat": "inactive_file 1\ntotal_active_file 100\ntotal_inactive_file 250",
}


@pytest.mark.parametrize(
    ("membership", "groups", "free"),
    [
        (None, {}, 5000),
        ("0::/", {"": V2}, 450),
        ("0::/", {"": V2 | {"memory.max": "max"}}, 5000),
        ("0::/", {"": V2 | {"memory.max": 10**6}}, 5000),
        ("0::/", {"": V2 | {"memory.max": 100}}, 0),
        ("0::/job/step", {"job": V2, "job/step": V2 | {"memory.max": "max"}}, 450),
        ("5:cpu:/other\n4:memory:/job\n0::/", {"memory/job": V1}, 450),
        ("4:memory:/docker/outside", {"memory": V1}, 450),
    ],
)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, membership, groups, free):
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(available=5000))
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    if membership:
        (tmp_path / "cgroup").write_text(f"{membership}\n")
    for folder, files in groups.items():
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (tmp_path / folder / name).write_text(f"{content}\n")
    assert memory.free_bytes() == free

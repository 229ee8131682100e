import pytest

from hdreg import SizeError, memory


@pytest.mark.parametrize(
    ("line", "folder", "limit", "use"),
    [
        ("0::", ".", "memory.max", "anon"),
        ("4:cpu,memory:", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_limit_on_an_enclosing_control_group(tmp_path, monkeypatch, line, folder, limit, use):
    job = tmp_path / folder / "slurm" / "job_7"
    (job / "step_0").mkdir(parents=True)
    (job / "step_0" / limit).write_text("max\n")
    (job / limit).write_text("9000000000\n")
    (job / "memory.stat").write_text(f"file 5\n{use} 8900000000\n")
    (tmp_path / "own").write_text(f"7:pids:/elsewhere\n{line}/slurm/job_7/step_0\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_MOUNT", tmp_path)
    monkeypatch.delenv("HDREG_MEMORY_LIMIT", raising=False)
    with pytest.raises(SizeError, match="the limit is 100.0 MB"):
        memory.require_memory(2e8, "This", "")


def test_shared_memory_counts_against_a_control_group(tmp_path, monkeypatch):
    (tmp_path / "own").write_text("0::/\n")
    (tmp_path / "memory.max").write_text("2000000000\n")
    (tmp_path / "memory.stat").write_text("anon 900000000\nfile 1050000000\nshmem 1000000000\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_MOUNT", tmp_path)
    monkeypatch.delenv("HDREG_MEMORY_LIMIT", raising=False)
    with pytest.raises(SizeError, match="the limit is 100.0 MB"):
        memory.require_memory(2e8, "This", "")

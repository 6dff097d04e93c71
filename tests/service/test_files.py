import pytest

from service.files import write_whole


def test_a_draft_that_was_left_behind_does_not_widen_the_permissions(tmp_path):
    (tmp_path / ".key.part").write_text("old")
    (tmp_path / ".key.part").chmod(0o644)
    write_whole(tmp_path / "key", b"secret", 0o600)
    assert [(file.read_bytes(), file.stat().st_mode & 0o777) for file in tmp_path.iterdir()] == [
        (b"secret", 0o600)
    ]


def test_a_failed_write_leaves_no_draft(tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(IsADirectoryError):
        write_whole(tmp_path / "taken", b"data")
    assert [file.name for file in tmp_path.iterdir()] == ["taken"]

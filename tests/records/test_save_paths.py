import os

import pytest

import flodestat as fs

pytestmark = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs pipes and links")


def test_what_is_not_a_regular_file_is_left_alone(res, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    (tmp_path / "folder").mkdir()
    for name in ("pipe", "link", "folder"):
        with pytest.raises(OSError, match="not a regular file"):
            res.save(tmp_path / name)
    assert (tmp_path / "link").is_fifo()
    assert sorted(os.listdir(tmp_path)) == ["folder", "link", "pipe"]


def test_a_link_to_a_file_is_written_through(res, tmp_path):
    (tmp_path / "fit").write_text("old")
    (tmp_path / "link").symlink_to("fit")
    res.save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert fs.load(tmp_path / "fit").alpha == res.alpha

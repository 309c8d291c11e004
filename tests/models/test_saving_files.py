"""Where `save` writes, and what it leaves when it fails."""

import errno
import io
import os
import pickle
import stat
import sys

import pytest
import statsmodels.api as sm

import dlreg
from tests.data.plants import table

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


@pytest.fixture(scope="module")
def result():
    return dlreg.DW.from_formula("y ~ x", table()).fit()


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "fit.pickle"
    path.write_text("old")
    return path


def raising(error):
    def fail(*args):
        raise error

    return fail


def test_a_full_disk_leaves_the_old_file(result, old):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError):
            result.save(old)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert old.read_text() == "old" and list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_an_interruption_leaves_the_old_file(result, old, step, monkeypatch):
    monkeypatch.setattr(os, step, raising(KeyboardInterrupt()))
    for path in (old, old.with_name("new")):
        with pytest.raises(KeyboardInterrupt):
            result.save(path)
    assert old.read_text() == "old" and list(old.parent.iterdir()) == [old]


def test_permissions_are_kept_or_follow_the_umask(result, old):
    new = old.with_name("new")
    old.chmod(0o604)
    umask = os.umask(0o027)
    try:
        result.save(old)
        result.save(new)
    finally:
        os.umask(umask)
    assert [stat.S_IMODE(path.stat().st_mode) for path in (old, new)] == [0o604, 0o640]


def test_a_read_only_file_is_treated_as_open_treats_it(result, old):
    old.chmod(0o444)
    if os.access(old, os.W_OK):
        pytest.skip("root may write to any file")
    with pytest.raises(PermissionError):
        result.save(old)
    assert old.read_text() == "old"


@pytest.mark.parametrize("target", ["fit.pickle", "not yet there"])
def test_a_symbolic_link_stays(result, old, target):
    link = old.with_name("link")
    link.symlink_to(target)
    result.save(link)
    assert link.is_symlink() and sm.load(old.with_name(target)).llf == result.llf


def test_a_reader_keeps_the_old_content(result, old):
    with old.open() as reader:
        result.save(old)
        assert reader.read() == "old"


def test_a_pipe_is_written_and_not_replaced(result, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        result.save(pipe, remove_data=True)
        assert pickle.load(reader).llf == result.llf
    assert pipe.is_fifo()


def test_open_files_stay_open_and_may_hold_several_results(result, old):
    with old.open("w+b") as file:
        result.save(f"/dev/fd/{file.fileno()}")
        assert pickle.load(file).llf == result.llf
        result.save(file)
        file.seek(0)
        assert pickle.load(file).llf == pickle.load(file).llf == result.llf


def test_a_stream_that_takes_a_little_at_a_time(result):
    class Slow(io.BytesIO):
        def write(self, content):
            return super().write(content[:100])

    result.save(stream := Slow())
    assert pickle.loads(stream.getvalue()).llf == result.llf


@pytest.mark.parametrize("name", ["fit.gz", "n" * 255], ids=["gz", "long"])
@pytest.mark.parametrize("kind", [str, lambda path: path], ids=["str", "Path"])
def test_statsmodels_reads_any_name(result, tmp_path, name, kind):
    result.save(kind(tmp_path / name))
    assert sm.load(kind(tmp_path / name)).llf == result.llf


def test_a_file_that_cannot_be_renamed_over_is_overwritten(result, old, monkeypatch):
    monkeypatch.setattr(os, "replace", raising(OSError(errno.EBUSY, "busy")))
    with pytest.warns(UserWarning, match="overwritten in place"):
        result.save(old)
    assert sm.load(old).llf == result.llf and list(old.parent.iterdir()) == [old]


def test_errors_name_the_users_path(result, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent/fit\.pickle"):
        result.save(tmp_path / "absent" / "fit.pickle")
    with pytest.raises(IsADirectoryError):
        result.save(tmp_path)

import pytest

from canfs.mount.attributes import Ownership
from canfs.vfs.metadata import Stat


@pytest.mark.parametrize(("ctime_ns", "shown"), [(None, 5), (0, 0), (7, 7)])
def test_ctime_is_the_filesystems_own_where_it_has_one(ctime_ns, shown):
    entry = Ownership().attributes(Stat("f", False, 0, 5, ctime_ns=ctime_ns), 2, 0)
    assert (entry.st_mtime_ns, entry.st_ctime_ns) == (5, shown)

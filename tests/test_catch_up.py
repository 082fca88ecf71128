import errno

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from canfs.catch_up import SAMPLE, Copy, Patterns, still_good
from canfs.store import Traits, digest, os_error
from tests.support.stores import noise

OLD = noise(40_000)
GROWN = OLD + noise(2000)
WHOLE = [range(len(OLD))]


class OneFile:
    def __init__(self, data, *, digests=False):
        self.data, self.traits, self.cost = data, Traits(digests=digests), 0

    async def read(self, path, offset, size):
        data = self.data[offset : offset + min(size, 100)]
        self.cost += len(data)
        return data

    async def digests(self, path, offset, block_size, count):
        assert 256 <= block_size <= 65_536
        starts = range(offset, len(self.data), block_size)[:count]
        self.cost += 16 * len(starts)
        return [digest(self.data[start : start + block_size]) for start in starts]


def good(store, held=WHOLE, *, append_only=False):
    async def read(offset, size):
        assert any(offset in part and offset + size <= part.stop for part in held)
        return OLD[offset : offset + size]

    copy = Copy(len(OLD), held, read)
    return trio.run(
        lambda: still_good(store, ("F",), len(store.data), copy, append_only=append_only)
    )


def edited(data, offset):
    return data[:offset] + bytes([data[offset] ^ 1]) + data[offset + 1 :]


@pytest.mark.parametrize(
    ("pattern", "path", "matches"),
    [
        ("TLG*.BIN", "TASKDATA/tlg00001.bin", True),
        ("TLG*.BIN", "TLG1.BIN/x", False),
        ("taskdata/*.xml", "OLD/TASKDATA/A.XML", True),
        ("taskdata/*.xml", "TASKDATA/D/A.XML", False),
        ("taskdata/*.xml", "A.XML", False),
        ("/LOG", "LOG", True),
        ("/LOG", "D/LOG", False),
        ("LOG/", "LOG", False),
        ("LOG/", "D/LOG/", True),
        ("*", "", False),
    ],
)
def test_patterns(pattern, path, matches):
    names = tuple(filter(None, path.split("/")))
    assert Patterns(["other", pattern]).match(names, is_dir=path.endswith("/")) is matches


@pytest.mark.parametrize("pattern", ["", "/", "./a", "TASKDATA\\*.BIN"])
def test_a_pattern_that_can_match_nothing_is_refused(pattern):
    with pytest.raises(ValueError, match="can match no name"):
        Patterns([pattern])


def test_without_digests_or_the_users_word_nothing_is_kept_or_asked():
    store = OneFile(GROWN)
    assert (good(store), store.cost) == ([], 0)


@pytest.mark.parametrize("held", [WHOLE, [range(10)], [range(5, 9), range(900, 2000)]])
def test_a_log_that_grew_is_kept_for_the_price_of_two_samples(held):
    store = OneFile(GROWN)
    assert good(store, held, append_only=True) == held
    assert 0 < store.cost <= 2 * SAMPLE


@pytest.mark.parametrize(
    "data",
    [OLD[:-1], edited(GROWN, 0), edited(GROWN, 255), edited(GROWN, len(OLD) - 1)],
    ids=["shorter", "first byte", "start", "seam"],
)
def test_a_log_that_was_replaced_is_not_kept(data):
    assert good(OneFile(data), append_only=True) == []


def test_a_shorter_log_is_not_kept_even_if_it_covers_all_that_is_held():
    assert good(OneFile(OLD[:-1]), [range(1000)], append_only=True) == []


def test_digests_find_an_edit_whatever_the_user_said():
    store = OneFile(edited(GROWN, 20_000), digests=True)
    before, after = good(store, append_only=True)
    assert before.stop <= 20_000 < after.start
    assert store.cost + len(OLD) - len(before) - len(after) < len(OLD) * 0.045


def test_digests_keep_all_of_an_unchanged_file():
    assert good(OneFile(OLD, digests=True)) == WHOLE


def test_a_server_that_has_lost_its_digests_is_a_plain_one():
    async def refuse(*_):
        raise os_error(errno.EOPNOTSUPP)

    store = OneFile(GROWN, digests=True)
    store.digests = refuse
    assert (good(store), good(store, append_only=True)) == ([], WHOLE)


@given(
    st.sets(st.integers(0, len(OLD)), max_size=6),
    st.integers(0, len(OLD) - 1),
    st.integers(0, len(GROWN)),
)
def test_digests_never_keep_a_wrong_byte(edges, edit, size):
    edges, data = sorted(edges), edited(GROWN, edit)[:size]
    held = [*map(range, edges[::2], edges[1::2])]
    for part in good(OneFile(data, digests=True), held):
        assert data[part.start : part.stop] == OLD[part.start : part.stop]

import errno

import pytest

from canfs.psion.protocol import stamps
from canfs.psion.protocol.names import RULES
from canfs.psion.protocol.variant import Variant

EPOC, SIBO = RULES[Variant.EPOC], RULES[Variant.SIBO]


def test_each_variant_has_its_code_page():
    assert EPOC.path("C", ("é €",), inside=True) == b"C:\\\xe9 \x80\\"
    assert SIBO.path("M", ("é.ß",)) == b"M:\\\x90.\xe1"
    for rules in (EPOC, SIBO):
        assert rules.encode(rules.decode(bytes(range(256)))) == bytes(range(256))


@pytest.mark.parametrize(
    ("rules", "names", "code"),
    [
        (EPOC, ["", ".", "..", "a.", "a ", "a:b", "a\\b", "a?", "a\n", "ж"], errno.EINVAL),
        (EPOC, ["x" * 254], errno.ENAMETOOLONG),
        (SIBO, [".a", "a.b.c", "a b", "a+b", "€"], errno.EINVAL),
        (SIBO, ["ninechars", "a.html"], errno.ENAMETOOLONG),
    ],
)
def test_a_name_that_the_device_would_alter_is_refused(rules, names, code):
    for name in names:
        with pytest.raises(OSError, check=lambda error: error.errno == code):
            rules.spelling(name)


@pytest.mark.parametrize(
    ("name", "stamp", "hours"),
    [
        ("GMT0BST,M3.5.0/1,M10.5.0", 1_000_000_000, 1),
        ("GMT0BST,M3.5.0/1,M10.5.0", 1_010_000_000, 0),
        ("GMT0BST,M3.5.0/1,M10.5.0", 1_004_229_000, 1),  # an hour that comes twice
        ("PST8PDT,M3.2.0,M11.1.0", 1_010_000_000, -8),
    ],
)
def test_stamps_are_by_the_wall_clock_of_their_own_date(zone, name, stamp, hours):
    zone(name)
    wall = stamp + 3600 * hours
    assert stamps.to_epoc(stamp + 1) == (wall + 719_540 * 86_400) * 10**6
    assert stamps.to_sibo(stamp + 1) == wall - 3600
    assert stamps.from_epoc(stamps.to_epoc(stamp)) == stamp
    assert stamps.from_sibo(stamps.to_sibo(stamp)) == stamp


def test_dates_out_of_range():
    assert stamps.from_epoc(0) is stamps.from_epoc(2**64 - 1) is None
    assert (stamps.to_sibo(-(10**18)), stamps.to_sibo(10**18)) == (0, 2**32 - 3602)

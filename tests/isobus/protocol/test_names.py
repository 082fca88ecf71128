import pytest

from canfs.isobus.protocol.names import (
    InvalidName,
    NameRules,
    NameTooLong,
    fold,
    folder_owner,
    is_portable,
)
from canfs.isobus.protocol.stamps import decode_stamp, encode_stamp
from canfs.isobus.protocol.wildcards import matcher


@pytest.mark.parametrize(
    ("server", "client", "wire"),
    [(4, 4, b"\xc3\xa4"), (4, 3, b"\xe4"), (4, 255, b"\xe4"), (3, 4, b"\xe4"), (2, 4, b"\xe4")],
)
def test_utf8_only_when_both_sides_are_version_4(server, client, wire):
    rules = NameRules.between(server, client)
    assert (rules.encode("ä"), rules.decode(wire)) == (wire, "ä")


@pytest.mark.parametrize(("version", "longest"), [(2, "ä" * 31), (3, "ä" * 254), (4, "ä" * 127)])
def test_length_is_counted_in_bytes(version, longest):
    rules = NameRules.between(version, 4)
    assert rules.check(longest) == longest
    with pytest.raises(NameTooLong):
        rules.check(longest + "a")


@pytest.mark.parametrize(
    "name", ["", ".", "..", "a\\b", "a/b", "a*", "a?", "a\0", "a\n", "\x7f", "\x9f", "\udcff"]
)
def test_forbidden_names(name):
    assert not NameRules().allows(name)


def test_names_that_trouble_fat_are_valid_but_not_portable():
    assert all(NameRules().allows(name) and not is_portable(name) for name in ("a.", "a<", "a|"))
    assert is_portable(".a!")


def test_short_names():
    rules = NameRules.between(3, 4, long_names=False)
    assert [rules.check(name) for name in ("taskdata.xml", "ä~1")] == ["TASKDATA.XML", "ä~1"]
    for name, fault in [("ninechars", NameTooLong), ("a.html", NameTooLong), ("a b", InvalidName)]:
        with pytest.raises(InvalidName) as caught:
            rules.check(name)
        assert caught.type is fault
    assert not any(map(rules.allows, [".a", "a.", "a.b.c", "a+b"]))


def test_case_folds_one_character_to_one():
    assert fold("Größe.xml") == "GRÖßE.XML"
    assert fold("\N{LATIN SMALL LETTER DOTLESS I}") != fold("i")


def test_manufacturer_folders():
    names = ["MCMC0339", "mcmc9999", "MCMC0001. ", "MCMC339", "MCMC00001", "MCMC0001\n"]
    assert [folder_owner(name) for name in names] == [339, 9999, 1, None, None, None]


@pytest.mark.parametrize(
    ("pattern", "name", "matches"),
    [
        ("*", ".a", True),
        ("*.txt", "A.TXT", True),
        ("*.txt", "a.txt2", False),
        ("T?st", "Täst", True),
        ("T?st", "Tst", False),
        ("[a]", "a", False),
        ("[a]*", "[a]", True),
        ("*a" * 120 + "b", "a" * 254, False),
    ],
)
def test_wildcards(pattern, name, matches):
    assert matcher(pattern, fold)(name) is matches


def test_wildcards_can_mind_case():
    assert not matcher("*.txt", str)("a.TXT")


def test_stamps():
    noon = 1577880000  # 2020-01-01 12:00:00 UTC
    assert encode_stamp(noon + 3.9) == (0x5021, 0x6001)
    assert decode_stamp(0x5021, 0x6001) == noon + 2
    assert encode_stamp(0) == (0x0021, 0)
    assert encode_stamp(2**40) == (0xFF9F, 0xBF7D)
    assert encode_stamp(None) == (0, 0)
    assert decode_stamp(0, 0) is decode_stamp(0xFFFF, 0xFFFF) is None

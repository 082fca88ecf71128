import pytest

from canfs.isobus.protocol.paths import Start, build_path, parse_path, volume_of

BASES = {Start.VOLUME_LIST: (), Start.ROOT: ("V",), Start.CURRENT: ("V", "here")}


def resolve(text, **options):
    path = parse_path(text.replace("/", "\\"), **options)
    return "/".join(path.resolve(BASES[path.start], "MINE")), path.is_folder


@pytest.mark.parametrize(
    ("text", "place", "is_folder"),
    [
        ("a", "V/here/a", False),
        ("a/", "V/here/a", True),
        ("", "V/here", True),
        (".", "V/here", True),
        ("../a", "V/a", False),
        ("/a", "V/a", False),
        ("//", "", True),
        ("//W/a//b", "W/a/b", False),
        ("//W/a/../../../../b", "b", False),
        ("~/a", "V/MINE/a", False),
        ("//W/~/", "W/MINE", True),
        ("~", "V/here/~", False),
        ("~a/", "V/here/~a", True),
        ("./~/", "V/here/~", True),
        ("/~/", "V/~", True),
        ("//~/", "~", True),
        ("//W/a/~/", "W/a/~", True),
    ],
)
def test_paths_resolve(text, place, is_folder):
    assert resolve(text) == (place, is_folder)


def test_a_bare_tilde_is_special_before_version_4():
    assert resolve("~", bare_tilde=True) == ("V/MINE", True)


def test_built_paths():
    assert build_path("V") == "\\\\V\\"
    assert build_path("V", ["a", "b"]) == "\\\\V\\a\\b"
    assert build_path(None, ["a"], folder=True) == "\\a\\"
    assert resolve(build_path("V", ["~", "a"])) == ("V/~/a", False)


def test_volume_of():
    assert [volume_of(text) for text in ("V", "\\\\V", "\\\\V\\a", "\\\\")] == ["V", "V", "V", ""]

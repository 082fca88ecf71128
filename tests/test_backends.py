import pytest

from canfs.backends import ClientOptions
from canfs.errors import BadOption


@pytest.mark.parametrize(
    ("option", "flag"),
    [
        ({"max_load": 80}, "--max-load"),
        ({"address": 0}, "--address"),
        ({"shortcuts": False}, "--no-shortcuts"),
    ],
)
def test_an_option_that_means_nothing_is_refused_by_name(option, flag):
    with pytest.raises(BadOption, match=f"^{flag} means nothing on a string;"):
        ClientOptions(timeout=1, **option).allow_only("timeout", on="a string")


def test_options_that_were_left_alone_are_not_refused():
    options = ClientOptions(timeout=1)
    options.allow_only("timeout", on="a string")
    assert options.given("timeout", "bitrate") == {"timeout": 1}

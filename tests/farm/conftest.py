import pytest

from tests.farm.farm import Farm
from tests.support.message_bus import sending_whole_messages
from tests.support.tractors import wall_clock_following


@pytest.fixture
async def farm(autojump_clock, inline_disk, nursery, tmp_path):
    home = tmp_path.resolve() / "home"
    home.mkdir()
    with wall_clock_following(autojump_clock), sending_whole_messages():
        yield Farm(nursery, home)

import hypothesis
import pytest

from tests.support.inline_disk import disk_work_inline

# `pytest --hypothesis-profile long` searches afresh, and for longer.
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[
        hypothesis.HealthCheck.too_slow,
        hypothesis.HealthCheck.function_scoped_fixture,
    ],
)
hypothesis.settings.register_profile(
    "long", hypothesis.settings.get_profile("seeded"), derandomize=False, max_examples=2000
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def private_xdg(tmp_path_factory, monkeypatch):
    """Keep every test, and each process that it starts, out of the user's own state."""
    home = tmp_path_factory.mktemp("xdg")
    for name in ("STATE_HOME", "CACHE_HOME", "CONFIG_HOME", "DATA_HOME", "RUNTIME_DIR"):
        folder = home / name.lower()
        folder.mkdir(mode=0o700)
        monkeypatch.setenv(f"XDG_{name}", str(folder))


@pytest.fixture
def inline_disk():
    """Do disk work without threads, which the mock clock would leap over."""
    with disk_work_inline():
        yield

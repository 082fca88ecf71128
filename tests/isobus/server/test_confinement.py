"""No client gets outside the served folders, or into another manufacturer's (4.5)."""

import os

import pytest

from canfs.folder.items import Folder
from tests.isobus.server.probe import (
    BOTH,
    COPY,
    CREATE,
    FORCE,
    LIST,
    RECURSIVE,
    WRITE,
    make,
    tree_of,
)


@pytest.fixture
def outside(tmp_path, usb):
    make(tmp_path, {"outside/secret": b"secret", "usb/spare": b""})
    yield tmp_path / "outside"
    assert tree_of(tmp_path / "outside") == {"secret": b"secret"}
    assert (tmp_path / "outside/secret").stat().st_mode & 0o200
    assert sorted(os.listdir(tmp_path)) == ["outside", "usb"]


@pytest.mark.parametrize(
    ("path", "errors"),
    [
        ("../outside/secret", {4}),
        ("//USB/../../../outside/secret", {4}),
        (b"../outside/secret", {6, 7}),
        (b"..\0\\outside\\secret", {6, 7}),
        (b"spare\0", {6, 7}),
        ("file-link", {1}),
        ("dangling", {1}),
        ("folder-link/secret", {1}),
        ("FOLDER-LINK/new", {1}),
        ("fifo", {1}),
    ],
)
async def test_no_path_leads_outside(autojump_clock, client, usb, outside, path, errors):
    (usb / "file-link").symlink_to(outside / "secret")
    (usb / "dangling").symlink_to(outside / "new")
    (usb / "folder-link").symlink_to(outside)
    os.mkfifo(usb / "fifo")
    assert await client.errors_for(path) == errors
    assert list(await client.list("/")) == ["spare"]


async def test_links_inside_a_tree_are_never_followed(autojump_clock, client, usb, outside):
    make(usb, {"d/a": b"A"})
    (usb / "d/link").symlink_to(outside)
    os.mkfifo(usb / "d/fifo")
    assert await client.move("d/", "e/", COPY | RECURSIVE) == 0
    assert await client.delete("d/", FORCE | RECURSIVE) == 0
    assert tree_of(usb) == {"spare": b"", "e": None, "e/a": b"A"}


async def test_a_link_swapped_in_for_the_current_directory(autojump_clock, client, usb, outside):
    make(usb, {"d": None})
    assert await client.cd("d") == 0
    (usb / "d").rmdir()
    (usb / "d").symlink_to(outside)
    assert await client.errors_for("secret") == {1}


async def test_a_link_swapped_in_for_the_served_folder(autojump_clock, client, usb, outside):
    (usb / "spare").unlink()
    usb.rmdir()
    usb.symlink_to(outside)
    assert await client.errors_for("secret") == {10}


@pytest.mark.parametrize("intruder", ["link", "fifo"])
async def test_a_swap_between_lookup_and_open(
    autojump_clock, client, usb, outside, monkeypatch, intruder
):
    find = Folder.find

    def find_then_swap(self, name):
        item = find(self, name)
        (usb / name).unlink()
        if intruder == "link":
            (usb / name).symlink_to(outside / "secret")
        else:
            os.mkfifo(usb / name)
        return item

    monkeypatch.setattr(Folder, "find", find_then_swap)
    assert await client.try_open("spare", WRITE) == 1


@pytest.mark.parametrize(
    "path", ["MCMC0001/x", "mcmc0001/", "/d/../MCMC0001/x", "MCMC0001./x", "//USB/MCMC9999"]
)
async def test_another_manufacturers_folder_is_closed_to_every_command(
    autojump_clock, client, usb, path
):
    make(usb, tree := {"MCMC0001": None, "MCMC0001/x": b"theirs", "spare": b""})
    assert await client.errors_for(path) == {1}
    assert tree_of(usb) == tree


async def test_listings_leave_out_other_manufacturers_folders(autojump_clock, client, usb):
    make(usb, {"MCMC0001/x": b"", "MCMC0339/x": b"", "d/MCMC0001/x": b"", "d/MCMC0002": b""})
    assert list(await client.list("/")) == ["MCMC0339", "d"]
    assert list(await client.list("MCMC*")) == ["MCMC0339"]
    assert list(await client.list("d/MCMC0001/")) == ["x"]
    assert await client.move("d/MCMC0002", "/") == 1


async def test_tilde_is_the_clients_own_folder(autojump_clock, site, client, usb):
    other = await site.join(manufacturer=7)
    assert await client.cd("~/") == 4
    assert await client.try_open("~/a", BOTH | CREATE) == 0
    assert await other.try_open("//USB/~/", LIST | CREATE) == 0
    assert await other.try_open("./~/b", BOTH | CREATE) == 0
    assert set(tree_of(usb)) == {"MCMC0339", "MCMC0339/a", "MCMC0007", "~", "~/b"}
    assert await client.cd("//") == await client.cd("~/") == 0
    assert await client.pwd() == (0, "//USB/MCMC0339")

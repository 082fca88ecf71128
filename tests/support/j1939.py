"""The kernel's J1939 stack as a peer."""

import socket

import trio

PGN = 0xAB00
_SEND_BUFFER_FORCE = 32  # SO_SNDBUFFORCE


def kernel_socket(address):
    """A blocking socket at this address on can0, which takes messages of `PGN`."""
    peer = socket.socket(socket.AF_CAN, socket.SOCK_DGRAM, socket.CAN_J1939)
    peer.setsockopt(socket.SOL_SOCKET, _SEND_BUFFER_FORCE, 1 << 20)
    peer.bind(("can0", socket.J1939_NO_NAME, PGN, address))
    return peer


def kernel_send(peer, destination, data):
    """Returns once the kernel has taken the message."""
    assert peer.sendto(data, ("can0", socket.J1939_NO_NAME, PGN, destination)) == len(data)


async def kernel_receive(peer):
    await trio.lowlevel.wait_readable(peer)
    return peer.recv(1 << 17)

"""Whole files through a `Store`, which moves a piece at a time."""

import random


def noise(size):
    return random.Random(size).randbytes(size)


async def put(store, path, data):
    await store.empty(path)
    done = 0
    while done < len(data):
        done += await store.write(path, done, data[done : done + store.chunk_size])
    await store.commit(path)


async def get(store, path):
    data = b""
    while piece := await store.read(path, len(data), store.chunk_size):
        data += piece
    await store.commit(path)
    return data


async def names(store, path=()):
    return sorted(entry.name for entry in await store.list(path))

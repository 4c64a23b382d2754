"""Block maxima of a simulated store behind a loopback server, each of whose answers takes 0.1 s.

These are the results with two threads on the machine of docs/performance.md. With the largest
chunks, the two cores cannot decode as fast as the server answers.

    stored chunk  reads under way  peak memory
    0.3 MB        43               0.5 GB
    1.0 MB        43               0.7 GB
    4.2 MB        20               1.3 GB

A store that is chunked for time series is read in about a thousand tasks, or in more if each would
exceed 32 MiB.
"""

import asyncio
import multiprocessing
import socket

import dask
from aiohttp import web
from common import once, report
from larger_than_memory import peak_gb
from stores import daily_store

import dxtreme as dx

DELAY = 0.1


def serve(listening, folder, answered):
    async def answer(request):
        await asyncio.sleep(DELAY)
        answered.value += 1
        file = folder / request.match_info["path"]
        return web.FileResponse(file) if file.is_file() else web.Response(status=404)

    app = web.Application()
    app.router.add_get("/{path:.*}", answer)
    web.run_app(app, sock=listening, print=None)


def measure(rows):
    store = daily_store(1096, (1, rows, 1440), rows)
    listening = socket.create_server(("127.0.0.1", 0))
    answered = multiprocessing.Value("i", 0)
    server = multiprocessing.get_context("fork").Process(
        target=serve, args=(listening, store, answered)
    )
    server.start()
    try:
        series = dx.open_dataset(f"http://127.0.0.1:{listening.getsockname()[1]}")["simulated"]
        maxima = dx.block_maxima(series)
        maxima[:1, :1].compute()
        before = answered.value
        took = once(maxima.compute)
    finally:
        server.kill()
    name = f"chunks of {rows * 1440 * 4 / 1e6:.1f} MB"
    report(f"{name}: reads under way", (answered.value - before) * DELAY / took, at_least=30)
    report(f"{name}: peak memory, GB", peak_gb())


if __name__ == "__main__":
    with dask.config.set(num_workers=2):
        for rows in (45, 180, 721):
            measure(rows)

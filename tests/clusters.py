"""Schedulers and workers as processes of their own, on loopback."""

import os
import subprocess
import sys
from contextlib import contextmanager

WITHOUT_ILCJAX = """
import sys
class Hide:
    def find_spec(name, *_):
        if name == "ilcjax":
            raise ModuleNotFoundError("No module named 'ilcjax'", name=name)
sys.meta_path.insert(0, Hide)
"""
SERVE = """
import asyncio, distributed
async def serve():
    options = dict(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0")
    async with distributed.{} as server:
        print(server.address, flush=True)
        await server.finished()
asyncio.run(serve())
"""


@contextmanager
def _serving(script, folder, **variables):
    with subprocess.Popen(
        [sys.executable, "-c", script],
        cwd=folder,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    ) as process:
        try:
            process.address = process.stdout.readline().strip()
            assert process.address.startswith("tcp://127.0.0.1:")
            yield process
        finally:
            process.kill()


def scheduler(folder):
    """It has no ilcjax, and needs none."""
    return _serving(WITHOUT_ILCJAX + SERVE.format("Scheduler(port=0, **options)"), folder)


def worker(of, folder, first="", **variables):
    """It runs `first`, and imports from its folder before any other."""
    server = f"Worker({of.address!r}, nthreads=1, memory_limit=0, **options)"
    return _serving(first + SERVE.format(server), folder, **variables)

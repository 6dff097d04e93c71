import platform
import subprocess
import sys

import pytest

FITS_ON_THREADS = """
import threading
import numpy, psutil
from service.daemon import process

def fit(together):
    for _ in range(2):
        arrays = [numpy.ones(1_000_000) for _ in range(2)]
        together.wait()
        del arrays

async def main():
    before, together = psutil.Process().memory_info().rss, threading.Barrier(4)
    threads = [threading.Thread(target=fit, args=[together]) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    print((psutil.Process().memory_info().rss - before) / 1e6)

process.run(main)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_memory_that_threads_have_freed_goes_back_to_the_system():
    kept_mb = subprocess.check_output([sys.executable, "-c", FITS_ON_THREADS], timeout=120)
    assert float(kept_mb) < 8

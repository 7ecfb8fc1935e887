"""`python -m harness.leaping_clock TIME …` is `fewsense …` on clocks that begin at TIME, and leap when told.

Each line of standard input is a time to leap to. It is answered by a line, once all that fell due is done.
Between leaps the clocks run as usual. Nothing else of the program is changed.
"""

import asyncio
import sys
import time
from concurrent.futures import ThreadPoolExecutor

# The loop counts as idle after so many short sleeps in a row with no thread at work.
_QUIET_ROUNDS, _ROUND_SECONDS = 3, 0.0003


def main():
    real_time, real_monotonic, real_gettime = time.time, time.monotonic, time.clock_gettime
    ahead, pending = float(sys.argv.pop(1)) - real_time(), set()
    time.time = lambda: real_time() + ahead
    first = ahead
    time.monotonic = lambda: real_monotonic() + ahead - first
    time.clock_gettime = lambda clock: real_gettime(clock) + ahead - first

    def submit(*arguments, submit=ThreadPoolExecutor.submit):
        pending.add(future := submit(*arguments))
        future.add_done_callback(pending.discard)
        return future

    async def settle():
        quiet = 0
        while quiet < _QUIET_ROUNDS:
            await asyncio.sleep(_ROUND_SECONDS)
            quiet = 0 if pending else quiet + 1

    async def obey():
        nonlocal ahead
        lines = asyncio.StreamReader()
        await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(lines), sys.stdin
        )
        while line := await lines.readline():
            await settle()
            ahead = max(ahead, float(line) - real_time())
            await settle()
            print(flush=True)

    def run(runner, work, run=asyncio.Runner.run):
        asyncio.Runner.run = run  # only the main loop obeys
        runner.obeying = runner.get_loop().create_task(obey())
        return run(runner, work)

    ThreadPoolExecutor.submit, asyncio.Runner.run = submit, run
    from fewsense.cli import main

    main()


if __name__ == "__main__":
    main()

"""The parent's side of the worker processes.

They are plain subprocesses: multiprocessing would import the user's script again, and cannot start under joblib.
"""

import os
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Pipe, wait
from pathlib import Path

import cloudpickle
import torch

from deep2bsde_cli.experiment.plan import Plan
from deep2bsde_cli.experiment.progress import ENDS, Caller, Progress
from deep2bsde_cli.experiment.run import POLL_SECONDS
from deep2bsde_cli.experiment.worker import HELD_SIGNALS, STOP, UNUSABLE

# The parent's path is set before any import, so that a file in the working directory cannot shadow a library.
_START = "import sys; sys.path[:] = sys.argv[2:]; import deep2bsde_cli.experiment.worker as w; w.main(int(sys.argv[1]))"


class _Worker:
    def __init__(self, order: bytes, threads: int) -> None:
        self.connection, theirs = Pipe()
        self.latest = Progress(-1, "finished")
        self.told_to_stop = False
        command = [sys.executable, "-c", _START, str(theirs.fileno()), *map(str, sys.path)]
        environment = {"THP_MEM_ALLOC_ENABLE": "1", **os.environ, "OMP_NUM_THREADS": str(threads)}
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, HELD_SIGNALS)
        try:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()], env=environment
            )
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self._send(order)

    def start(self, run: int) -> None:
        self.latest = Progress(run, "training")
        self._send(str(run).encode())

    def ask_to_stop(self) -> None:
        if not self.told_to_stop:
            self.told_to_stop = True
            self._send(STOP)

    def _send(self, message: bytes) -> None:
        with suppress(OSError):  # a dead worker is noticed when reading
            self.connection.send_bytes(message)

    def receive(self) -> Progress | None:
        """None if the worker cannot use the plan."""
        try:
            message = self.connection.recv()
        except (EOFError, OSError):
            self.close()
            return replace(self.latest, state="failed", reason=_death(self.process.returncode))
        if message == UNUSABLE:
            return None
        self.latest = message
        return self.latest

    def close(self) -> None:
        self.connection.close()
        try:
            self.process.wait(timeout=5)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


def _death(code: int) -> str:
    how = f"exit status {code}"
    if code < 0:
        how = f"signal {-code}, {signal.strsignal(-code)}"
    hint = " The system may have run out of memory: try fewer workers." if code == -signal.SIGKILL else ""
    return f"its worker process died ({how}).{hint} `d2bsde resume` goes on from its last checkpoint."


def run_in_workers(
    plan: Plan, directory: Path, runs: list[int], count: int, caller: Caller, on_end: Callable[[Progress], None]
) -> list[int]:
    """Returns the runs that are left, because of a stop or because the equation cannot be sent to a process."""
    try:
        order = cloudpickle.dumps((plan, directory, torch.get_default_dtype()))
    except Exception:
        return runs
    pool = _Pool(order, plan.settings.threads, runs, caller, on_end)
    try:
        pool.work(count)
    except (KeyboardInterrupt, SystemExit):
        if not any(worker.told_to_stop for worker in pool.busy):  # asked a second time, wait no longer
            caller.stop()
            pool.work(count)
        raise
    finally:
        for worker in pool.busy:
            worker.close()
    return sorted(pool.waiting)


class _Pool:
    def __init__(
        self, order: bytes, threads: int, runs: list[int], caller: Caller, on_end: Callable[[Progress], None]
    ) -> None:
        self.order, self.threads, self.caller, self.on_end = order, threads, caller, on_end
        self.waiting = deque(runs)
        self.busy: list[_Worker] = []
        self.usable = True

    def _has_work(self) -> bool:
        return bool(self.waiting) and self.usable and not self.caller.should_stop()

    def work(self, count: int) -> None:
        while self.busy or self._has_work():
            while len(self.busy) < count and self._has_work():
                self.busy.append(_Worker(self.order, self.threads))
                self.busy[-1].start(self.waiting.popleft())
            if self.caller.should_stop():
                for worker in self.busy:
                    worker.ask_to_stop()
            ready = wait([worker.connection for worker in self.busy], POLL_SECONDS)
            for worker in [worker for worker in self.busy if worker.connection in ready]:
                self._hear(worker)

    def _hear(self, worker: _Worker) -> None:
        progress = worker.receive()
        if progress is not None and progress.state not in ENDS:
            self.caller.tell(progress)
            return
        self.busy.remove(worker)
        if progress is None:
            self.usable = False
            self.waiting.append(worker.latest.run)
        elif progress.state == "interrupted":  # a SIGTERM to one worker stops them all
            self.caller.stop()
        if self._has_work() and not worker.connection.closed:
            worker.start(self.waiting.popleft())
            self.busy.append(worker)
        else:
            worker.close()
        if progress is not None:
            self.on_end(progress)

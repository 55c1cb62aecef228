"""A worker process. It is sent a plan and then the numbers of runs, and answers with their progress."""

import os
import pickle
import queue
import signal
import sys
import threading
from multiprocessing.connection import Connection

STOP = b"stop"
UNUSABLE = "unusable"  # the plan could not be rebuilt in the worker
# The parent blocks these until the worker has its handlers.
HELD_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2)


class _Inbox:
    def __init__(self, connection: Connection) -> None:
        self.messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self.stopping = False
        threading.Thread(target=self._listen, args=(connection,), daemon=True).start()

    def stop(self, *_: object) -> None:
        self.stopping = True

    def _listen(self, connection: Connection) -> None:
        try:
            while True:
                message = connection.recv_bytes()
                if message == STOP:
                    self.stop()
                else:
                    self.messages.put(message)
        finally:  # the parent has died, or has no more work
            os._exit(0)


def main(descriptor: int) -> None:
    connection = Connection(descriptor)
    os.set_inheritable(descriptor, False)
    inbox = _Inbox(connection)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, inbox.stop)
    signal.signal(signal.SIGUSR2, inbox.stop)  # Slurm may warn every process of a task that it is about to end
    signal.pthread_sigmask(signal.SIG_UNBLOCK, HELD_SIGNALS)

    # Only now, so that a worker also follows its parent during the seconds that this takes.
    import torch

    from deep2bsde_cli.experiment.process import tuned_for_training
    from deep2bsde_cli.experiment.progress import Progress
    from deep2bsde_cli.experiment.run import execute_run

    def tell(message: Progress | str) -> None:
        try:
            connection.send(message)
        except OSError:
            os._exit(0)

    try:
        plan, directory, default_dtype = pickle.loads(inbox.messages.get())
    except Exception:
        tell(UNUSABLE)
        return
    torch.set_default_dtype(default_dtype)
    with tuned_for_training(plan.settings.threads):
        while True:
            end = execute_run(plan, directory, int(inbox.messages.get()), tell, lambda: inbox.stopping)
            sys.stdout.flush()  # what the user's functions printed
            tell(end)

"""Ties a child process to its launcher, however the launcher ends."""

import os
import threading


def exit_when_closed(descriptor: int) -> None:
    """End this process once the pipe, whose other end only the launcher holds, is closed."""

    def watch() -> None:
        while os.read(descriptor, 1):
            pass
        os._exit(0)

    threading.Thread(target=watch, name="lifeline", daemon=True).start()

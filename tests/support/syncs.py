"""Shows which thread of a node syncs which file, and holds syncs up. It needs Linux and `cc`."""

import os
import shutil
import subprocess
import sys

import pytest

_SHIM = r"""
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int watched(long call, int fd) {
    char link[64], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) > 0 && strstr(path, "/objects")) {
        int is_main = syscall(SYS_gettid) == getpid();
        int log = open(getenv("SYNC_LOG"), O_WRONLY | O_APPEND);
        dprintf(log, "%s %s\n", is_main ? "loop" : "thread", strrchr(path, '/') + 1);
        close(log);
        while (!is_main && !access(getenv("SYNC_GATE"), F_OK)) usleep(2000);
    }
    return syscall(call, fd);
}
int fsync(int fd) { return watched(SYS_fsync, fd); }
int fdatasync(int fd) { return watched(SYS_fdatasync, fd); }
"""


class Syncs:
    """Start a node with `env`. While the file `gate` exists, its threads' syncs do not return."""

    def __init__(self, folder):
        if sys.platform != "linux" or not shutil.which("cc"):
            pytest.skip("watching syncs needs Linux and a C compiler")
        shim, self._log, self.gate = folder / "syncs.so", folder / "syncs.log", folder / "gate"
        command = ["cc", "-shared", "-fPIC", "-o", shim, "-x", "c", "-"]
        subprocess.run(command, input=_SHIM, text=True, check=True)
        self.forget()
        self.env = os.environ | {
            "LD_PRELOAD": str(shim),
            "SYNC_LOG": str(self._log),
            "SYNC_GATE": str(self.gate),
        }

    def forget(self):
        self._log.write_text("")

    def files(self, where):
        """Return the files whose sync has begun on the "loop", or in a "thread"."""
        lines = [line.split() for line in self._log.read_text().splitlines()]
        return [line[1] for line in lines if line[0] == where]

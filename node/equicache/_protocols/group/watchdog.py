"""Notices that an epoch has stalled.

Time is counted in echoes of the node's own heartbeat, which come about once a second.
"""

from equicache._protocols.group.membership import MAX_COMPUTING_S

# After this many echoes without progress:
REPORT_WAIT_ECHOES = 2  # heartbeats say what the member is waiting for
STUCK_ECHOES = 6  # `status` and /health say so; a frozen member has been dropped by then
STALL_ECHOES = 10  # someone is left out, or the epoch is started again
MAX_ECHOES = MAX_COMPUTING_S  # the member stops waiting, however busy the others say they are
_MAX_DOUBLINGS = 8


class Watchdog:
    """Counts the echoes without progress, both this member's and the whole group's."""

    def __init__(self) -> None:
        self.stuck: dict[str, str] | None = None  # who holds the epoch up, and how
        self._idle = 0  # echoes since anybody got further
        self._own_idle = 0  # and since this member did
        self._restarts = 0  # since the last commit
        self._steps = (0, 0)

    @property
    def reports_wait(self) -> bool:
        return self._own_idle >= REPORT_WAIT_ECHOES

    @property
    def timed_out(self) -> bool:
        return self._own_idle >= MAX_ECHOES

    def echo(self, own_steps: int, peers_steps: int, *, computing: bool) -> None:
        """Count an echo during which somebody had something to wait for."""
        own_before, peers_before = self._steps
        self._steps = (own_steps, peers_steps)
        self._own_idle = self._own_idle + 1 if own_steps == own_before else 0
        advancing = computing or own_steps != own_before or peers_steps != peers_before
        self._idle = 0 if advancing else self._idle + 1
        # A restart looks like progress, so after one only a commit clears `stuck`.
        if advancing and not self._restarts:
            self.stuck = None

    def looks_stuck(self) -> bool:
        return self._idle >= STUCK_ECHOES

    def stalled(self, grace: int = 0) -> bool:
        # Legacy members do not say that they are busy, so each restart doubles the timeout.
        timeout = STALL_ECHOES * 2 ** min(self._restarts, _MAX_DOUBLINGS)
        return self._idle >= grace + min(timeout, MAX_ECHOES)

    def restarted(self) -> None:
        self._restarts += 1
        self._idle = self._own_idle = 0

    def reset(self) -> None:
        self._idle = self._own_idle = self._restarts = 0
        self.stuck = None

"""The limit on open files. The usual soft limit of 1,024 is too low for a server."""

import logging
import sys

log = logging.getLogger("equicache")

MAX_OPEN_FILES = 2**20  # Linux's usual ceiling; the hard limit may say "unlimited".


def raise_limit() -> None:
    """Raise the soft limit as far as the system allows. Child processes inherit it."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_OPEN_FILES)
    while soft != resource.RLIM_INFINITY and wanted > soft:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return
        except (ValueError, OSError):  # macOS has a ceiling below its hard limit.
            wanted //= 2


def warn_if_limit_below(needed: int) -> None:
    """Call this after `raise_limit`, when only the operator can raise the limit further."""
    if sys.platform == "win32":
        return
    import resource

    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit != resource.RLIM_INFINITY and limit < needed:
        log.warning(
            "only %d files can be open at once, so connections may fail under load: raise the hard "
            "limit to %d or more (ulimit -Hn, systemd's LimitNOFILE or Docker's --ulimit nofile)",
            *(limit, needed),
        )

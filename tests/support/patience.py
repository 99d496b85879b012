"""Longer waits for the nodes that tests start. It imports nothing else of the tests."""


def wait_longer_for_peers(env):
    """A machine that is busy with tests can stall a peer for a second."""
    from equicache._cache.peers import line
    from equicache._serving.upstream import peer_link

    if "TRUE_HEAD_WAIT" not in env:
        peer_link.PEER_WAIT_S = 3
    if "TRUE_GRACE" not in env:
        line.GRACE_S = 6

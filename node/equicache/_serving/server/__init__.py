"""What faces clients and peers: the driver, the fast path, responses and TLS."""

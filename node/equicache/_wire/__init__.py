"""Messages, topics and summaries, as docs/protocol.md specifies them."""

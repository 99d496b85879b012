"""The `equicache` command."""

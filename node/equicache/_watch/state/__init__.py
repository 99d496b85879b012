"""What a watcher knows about a group. Payloads and the time go in, and events come out."""

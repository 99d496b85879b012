"""The HTTP clients for the origin and for peers."""

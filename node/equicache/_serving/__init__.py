"""The caching reverse proxy of a serving node."""

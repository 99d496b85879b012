"""Which peer has what, whether to rely on it, and the invalidations that peers share."""

"""`equicache watch`: a live group, as lines of text and as a page."""

"""Which upstream a request is for, what its object is called, and which rules hold for it."""

"""State machines: events and the time go in, actions come out."""

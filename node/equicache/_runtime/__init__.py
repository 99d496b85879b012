"""The shell around the state machines: sockets, processes, files and clocks."""

"""Readers that turn scenarios, traces and topologies into plain values."""

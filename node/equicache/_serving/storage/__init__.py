"""What a serving node keeps on disk, and in memory in front of it."""

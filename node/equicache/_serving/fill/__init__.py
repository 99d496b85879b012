"""Getting an object that the store lacks, and accounting for it."""

"""File formats and objects in memory, each opened as a raw table."""

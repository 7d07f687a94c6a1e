"""Compiled searches among numpy rows on the host: a tree, neighbours, and the groups that they make."""

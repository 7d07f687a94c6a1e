"""The recipe for a sample that is cut into regions. Tasks see one region each, and a gatherer joins them as one web."""

"""The measurements of a finished web, from what callers give to tables."""

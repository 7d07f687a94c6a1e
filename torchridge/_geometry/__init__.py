"""Flat space, spheres and their products."""

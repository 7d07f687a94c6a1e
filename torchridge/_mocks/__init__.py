"""Generators of mock catalogues."""

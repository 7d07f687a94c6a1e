"""Catalogues in, results out: the only layer that knows file formats and column names."""

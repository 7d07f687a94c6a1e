"""Sums from a regular raster of nodes, which need no lists and cost the same at any density.

A Gaussian is the convolution of three narrower ones. The first spreads each galaxy onto the nodes near it, the
second blurs the raster, and with the third a point sums the patch of nodes around it. All patches have one shape,
so the exponents and the moments of all points are two plain matrix products. No weight is negative, so the error
is relative, in voids as in clusters.
"""

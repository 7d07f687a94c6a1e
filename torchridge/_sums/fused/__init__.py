"""Compiled sums for the CPU, in which one loop over a point's neighbours gives all of its moments."""

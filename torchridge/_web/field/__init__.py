"""The smoothed field of one sample: its mesh, its noise, and the way up it."""

"""The recipe for one sample, and what is measured on its result."""

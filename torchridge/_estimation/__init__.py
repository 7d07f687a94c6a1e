"""Density estimates, bandwidth rules and the iteration towards ridges and modes."""

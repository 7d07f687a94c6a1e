"""What is measured of a finished web: widths, voids, distances and connectivity."""

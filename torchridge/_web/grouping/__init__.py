"""Groups of galaxies: linking, fingers of God and cross-validation."""

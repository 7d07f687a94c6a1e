"""Where galaxies could have been seen, and how many: footprints, regions and selection."""

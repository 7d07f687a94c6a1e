"""The tensor path's general sums: blocked matrix products of nearby points and their neighbours."""

"""What a raw table's columns mean: their parts, units and frames."""

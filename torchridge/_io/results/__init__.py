"""Results: their columns, tables, files and exports."""

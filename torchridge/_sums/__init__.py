"""The three kernel sums: total weight, weighted mean and weighted covariance."""

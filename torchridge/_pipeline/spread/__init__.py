"""Work that is spread over workers: the regions of one sample, and the catalogues of a suite."""

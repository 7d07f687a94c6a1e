"""The tidal classes of Hahn et al. (2007) and Forero-Romero et al. (2009), as tensor code."""

"""False-discovery rates, from the same groups at random places and from those shuffled within their surroundings."""

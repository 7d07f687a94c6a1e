"""False-discovery rates, from the same groups at random places."""

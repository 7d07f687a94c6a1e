"""What people compute from a web: environments, profiles, alignments, stacks and flows."""

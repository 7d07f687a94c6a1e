"""From ridge points to a graph of filaments and nodes."""

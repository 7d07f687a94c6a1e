"""The `torchridge` command."""

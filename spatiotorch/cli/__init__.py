"""The `spatiotorch` command."""

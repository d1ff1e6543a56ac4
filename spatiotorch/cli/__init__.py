"""The `spatiotorch` command: arguments, printing and exit codes.
May import any package, and does so late, so that --help answers at once."""

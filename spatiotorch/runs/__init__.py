"""Run folders: fitting, resuming and loading them, and their outputs and report.
May import any package but `cli` and `models`, whose outputs it loads by name."""

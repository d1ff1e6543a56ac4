"""A folder for each model type, with its recipe, template, analyses, plots, simulator and run outputs.
May import any package but `cli`. A type imports another only to extend it."""

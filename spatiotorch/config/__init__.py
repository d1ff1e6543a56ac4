"""From YAML to checked settings, the base class of recipes, and the one list of model types.
May import `training` and what lies below it. It loads a model type by name only."""

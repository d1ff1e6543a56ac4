"""Local trends (Barnett, Ward and Anderson 2021): analyses of a trend that varies in space.
Imports no other model type."""

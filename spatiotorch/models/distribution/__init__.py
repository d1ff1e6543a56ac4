"""Distribution models of one response in space and time, as in sdmTMB.
May import its options, `density_dependence` and `local_trends`."""

"""The checks that a fit must pass, each of which gives a `Check` in plain words.
May import `optim`, `results` and what lies below them."""

"""The language of expressions and formulas, which turns the columns of a table into numbers.
May import `tables`, and not torch."""

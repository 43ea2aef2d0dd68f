"""What a table's columns mean: types, missing values, roles, rounding, dates and text."""

"""The fit of a model that the user wrote."""

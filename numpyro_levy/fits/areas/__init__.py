"""The ready model of counts in areas."""

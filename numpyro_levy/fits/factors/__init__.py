"""The ready model of sparse factors."""

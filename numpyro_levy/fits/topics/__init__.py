"""Topics of a corpus, in one call."""

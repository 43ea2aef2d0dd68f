"""Reading and writing users' files, and their tables as frames."""

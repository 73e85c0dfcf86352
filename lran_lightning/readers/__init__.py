"""Users' files, read without torch."""

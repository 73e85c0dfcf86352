"""What the cases share, and the programs that run in other libraries' environments."""

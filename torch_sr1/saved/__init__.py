"""The checkpoint, its schema and its migrations."""

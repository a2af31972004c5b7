"""The test problems, apart from how they are measured."""

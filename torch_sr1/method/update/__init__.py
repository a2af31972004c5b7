"""The rules that turn a secant pair into an update of H."""

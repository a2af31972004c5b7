"""What is measured of a closure on request."""

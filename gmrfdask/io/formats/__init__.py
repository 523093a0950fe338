"""One reader a file format, and the conventions that they share."""

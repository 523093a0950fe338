"""Compressed files and archives of files, which are unpacked one at a time as they are read."""

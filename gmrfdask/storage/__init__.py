"""Folders and object stores: requests that are repeated, secrets, locks, and writing."""

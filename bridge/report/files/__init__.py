"""Reads and writes the files that users name, with errors that say what went wrong."""

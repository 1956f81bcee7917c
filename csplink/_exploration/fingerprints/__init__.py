"""Fingerprints: what a process can still use, as a value that can be compared."""

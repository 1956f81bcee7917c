"""Filling the tables: each step of a process, from one real run of it."""

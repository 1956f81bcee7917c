"""Making a processor like the program that placed it."""

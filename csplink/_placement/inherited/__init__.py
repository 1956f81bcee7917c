"""What a processor inherits from the program that placed it, and sends back to it."""

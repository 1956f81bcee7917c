"""A backend only starts workers, and carries frames between sites in order."""

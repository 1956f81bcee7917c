"""Real runs that the checker steers: the reference search, the audit, and replays."""

"""The `auto` rule: dynamic programming, by two methods. Start at `search` and `scheduler`."""

"""Processors on Windows, which cannot fork: each is a new interpreter, in a Job Object."""

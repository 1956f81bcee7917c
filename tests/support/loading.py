"""Reading a file's contents as the command does."""

from knapsack._formats.listing import Source
from knapsack._formats.reading import read


def load(data, capacity=10, **options):
    """Return the instances, and the notices."""
    notices = []
    data = data.encode() if isinstance(data, str) else data
    given = None if capacity is None else str(capacity)
    return read(data, Source("f", notices.append, capacity=given, **options)), notices


def items(data, **options):
    (listing,), _ = load(data, **options)
    return list(zip(listing.values, listing.weights, strict=True))


def instance(data, capacity=None, **options):
    (listing,), _ = load(data, capacity, **options)
    return list(listing.values), list(listing.weights), listing.capacity

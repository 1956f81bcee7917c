"""Processes and a check that several test files share."""


async def failure(process):
    """The first error that *process* raises, out of its groups."""
    try:
        await process
    except Exception as error:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        return error
    raise AssertionError("it did not fail")


async def value(x):
    return x


async def take_one(reader):
    return await reader.receive()

"""The error for a network that is started outside trio."""

from trio import lowlevel


def require_trio(what: str) -> None:
    if not lowlevel.in_trio_task():
        raise RuntimeError(
            f"{what} needs trio, and cannot be awaited under asyncio or straight from a notebook"
            " cell. Put it in an async def main() and call csplink.run(main); from asyncio, await"
            " asyncio.to_thread(csplink.run, main); in Jupyter, first run %autoawait trio"
        ) from None

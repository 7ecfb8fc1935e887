"""The engine, which does no I/O, and the asyncio service around it."""

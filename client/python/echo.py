"""Is @(echo): prints what it gets, and sends each "ping" back as a "pong".

Usage: echo.py URL COMMAND..., where the command prints a new token.
"""

import asyncio
import json
import subprocess
import sys

from signalhub import Client, Json


async def get_token() -> str:
    return (await asyncio.to_thread(subprocess.check_output, sys.argv[2:], text=True)).strip()


async def main() -> None:
    replies: set[asyncio.Task[Json]] = set()

    def on_message(message: Json) -> None:
        print(message["type"], json.dumps(message["payload"]), flush=True)
        if message["type"] == "ping":
            reply = asyncio.create_task(client.send(message["from"], "pong", message["payload"]))
            replies.add(reply)  # asyncio itself would let go of it
            reply.add_done_callback(replies.discard)

    client = Client(sys.argv[1], get_token, ["news"], on_message)
    await client.run()


asyncio.run(main())

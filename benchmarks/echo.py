"""A bare gRPC echo on loopback: asyncio and uvloop, the faster of grpcio's two servers here."""

import asyncio
import sys

import grpc
import uvloop


async def echo(request: bytes, _: object) -> bytes:
    return request


async def main() -> None:
    handler = grpc.method_handlers_generic_handler(
        "Echo", {"Echo": grpc.unary_unary_rpc_method_handler(echo)}
    )
    server = grpc.aio.server(handlers=[handler])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(f"127.0.0.1:{port}", flush=True)
    await asyncio.sleep(int(sys.argv[1]))


if __name__ == "__main__":
    uvloop.run(main())

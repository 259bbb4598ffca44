"""A long, narrow link on loopback. It has no loss, and so no congestion window."""

import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Queue
from typing import Self

ROUND_TRIP = 0.1
BITS_A_SECOND = 100e6
CHUNK_BYTES = 1 << 16
# What may be on its way, like a TCP window of a few times the link's bandwidth-delay product.
WINDOW_CHUNKS = 256
# Bytes with no longer pause between them belong to one transfer.
LONGEST_PAUSE = 3 * ROUND_TRIP
# A smaller chunk is a message of its own, and not part of a transfer.
BULK_BYTES = 10_000
LARGE_BYTES = 10e6


@dataclass
class Transfer:
    start: float
    end: float
    size: int


@dataclass
class Direction:
    """One direction of a link, which all its connections share."""

    transfers: list[Transfer] = field(default_factory=list)
    busy_until: float = 0
    lock: threading.Lock = field(default_factory=threading.Lock)

    def send(self, size: int) -> float:
        """Takes up the link for this many bytes, and returns when the last of them arrives."""
        with self.lock:
            start = max(self.busy_until, time.monotonic())
            self.busy_until = start + 8 * size / BITS_A_SECOND
            if size > BULK_BYTES:
                self.note(Transfer(start, self.busy_until, size))
            return self.busy_until + ROUND_TRIP / 2

    def note(self, chunk: Transfer) -> None:
        if self.transfers and chunk.start - self.transfers[-1].end < LONGEST_PAUSE:
            self.transfers[-1].end = chunk.end
            self.transfers[-1].size += chunk.size
        else:
            self.transfers.append(chunk)

    def shares_used(self) -> list[float]:
        """How much of the link each large transfer filled, with the round trip that ends it."""
        return [
            8 * it.size / BITS_A_SECOND / (it.end - it.start + ROUND_TRIP)
            for it in self.transfers
            if it.size > LARGE_BYTES
        ]

    def carry(self, source: socket.socket, sink: socket.socket) -> None:
        on_the_way: Queue[tuple[float, bytes]] = Queue(WINDOW_CHUNKS)

        def deliver() -> None:
            with suppress(OSError):
                while (item := on_the_way.get())[1]:
                    time.sleep(max(item[0] - time.monotonic(), 0))
                    sink.sendall(item[1])
                sink.shutdown(socket.SHUT_WR)

        threading.Thread(target=deliver, daemon=True).start()
        with suppress(OSError):
            while chunk := source.recv(CHUNK_BYTES):
                on_the_way.put((self.send(len(chunk)), chunk))
        on_the_way.put((0, b""))


class Relay:
    """Listens on `port`, and passes each connection on to `target` over the link."""

    def __init__(self, target: int) -> None:
        self.target, self.up, self.down = target, Direction(), Direction()
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self.listener.getsockname()[1]

    def __enter__(self) -> Self:
        threading.Thread(target=self.accept, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.listener.close()

    def accept(self) -> None:
        with suppress(OSError):
            while True:
                near, _ = self.listener.accept()
                # TCP's handshake.
                time.sleep(ROUND_TRIP)
                far = socket.create_connection(("127.0.0.1", self.target))
                for way, ends in [(self.up, (near, far)), (self.down, (far, near))]:
                    ends[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=way.carry, args=ends, daemon=True).start()

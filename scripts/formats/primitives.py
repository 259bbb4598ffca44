"""The conventions of the formats: hashes, labels, key agreement and streams."""

from collections.abc import Iterable

from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.x25519 import (
    X25519PrivateKey,
    X25519PublicKey,
)
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

DEGREE = 2048


def digest(data: bytes) -> bytes:
    return blake3(data).digest()


def label(purpose: str, version: int) -> bytes:
    return f"keyfold/{version}/{purpose}\0".encode()


def public(secret: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


def dh(secret: bytes, peer: bytes) -> bytes:
    key = X25519PrivateKey.from_private_bytes(secret)
    return key.exchange(X25519PublicKey.from_public_bytes(peer))


def little(words: Iterable[int], size: int) -> bytes:
    return b"".join(word.to_bytes(size, "little") for word in words)


class Stream:
    def __init__(self, key: bytes, index: int) -> None:
        counter = index.to_bytes(8, "big") + bytes(8)
        self.cipher = Cipher(algorithms.AES(key), modes.CTR(counter)).encryptor()

    def read(self, count: int) -> bytes:
        return self.cipher.update(bytes(count))

    def word(self, bits: int) -> int:
        data = self.read(2 if bits <= 16 else 8 if bits <= 64 else 16)
        return int.from_bytes(data, "little") % (1 << bits)

    def draw(self, bits: int, bound: int, count: int = DEGREE) -> list[int]:
        words = [self.word(bits) for _ in range(count)]
        for i in range(count):
            while words[i] >= bound:
                words[i] = self.word(bits)
        return words

    def noise(self) -> list[int]:
        counts = [self.word(64).bit_count() for _ in range(2 * DEGREE)]
        return [a - b for a, b in zip(counts[::2], counts[1::2], strict=True)]


def seed(name: str) -> bytes:
    return digest(name.encode())


def pin(message: bytes) -> dict[str, object]:
    return {"bytes": len(message), "digest": digest(message).hex()}

"""CURVE key files, in ZeroMQ's certificate format, and the plant's list of allowed keys."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import zmq

from bridge.files.toml_file import marked_encoding
from rt_core.errors import InputError

MAX_KEY_FILE_BYTES = 1 << 16
_ENTRY = r"""^\s*{}-key\s*=\s*["']?([0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{{}}@%$#]{{40}})["']?\s*$"""


def write_key_pair(stem: Path) -> tuple[Path, Path]:
    """Write `stem.key` (public) and `stem.key_secret` (owner only). Never overwrites."""
    paths = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} already exists; choose another name, or delete it first")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    shared = f'curve\n    public-key = "{public}"\n'
    texts = (
        f"# An irlrig public key. Copy it to the other host.\n{shared}",
        f'# An irlrig secret key. Keep it on this host.\n{shared}    secret-key = "{secret}"\n',
    )
    for path, text, mode in zip(paths, texts, (0o644, 0o600), strict=True):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
            file.write(text)
    return paths


def read_key(path: Path, kind: str) -> bytes:
    """The "public" or "secret" key in `path`, as 40 characters of Z85."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_KEY_FILE_BYTES)
    except OSError as error:
        raise InputError(f"cannot read the key file {path}: {error.strerror}") from None
    text = data.decode(marked_encoding(data), errors="replace").replace("\r", "\n")
    for line in text.splitlines():
        if entry := re.match(_ENTRY.format(kind), line):
            with contextlib.suppress(zmq.ZMQError, ValueError):
                zmq.curve_public(entry[1].encode())  # Fails unless the text decodes.
                return entry[1].encode()
    suffix = ".key_secret" if kind == "secret" else ".key"
    raise InputError(f"{path} holds no {kind} key; give a {suffix} file made by irlrig keygen")


@dataclass
class PlantKeys:
    """The plant's secret key, and the public keys of the controllers that it lets in."""

    secret: bytes = field(repr=False)
    allowed: frozenset[bytes]
    denied: int = 0  # Connections turned away so far.

    @classmethod
    def read(cls, secret: Path, allowed: Iterable[Path]) -> "PlantKeys":
        """From key files. A folder among `allowed` stands for its `.key` files."""
        files = [
            file
            for path in allowed
            for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])
        ]
        if not files:
            raise InputError("no controller's key is allowed; give its .key file with --allow")
        return cls(read_key(secret, "secret"), frozenset(read_key(f, "public") for f in files))

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether `key` may connect; pyzmq's authenticator calls this."""
        self.denied += key not in self.allowed
        return key in self.allowed

    @contextlib.contextmanager
    def protecting(self, sock: zmq.Socket) -> Iterator[None]:
        """Encrypt `sock`, which is not yet bound, and admit only the allowed keys."""
        from zmq.auth.thread import ThreadAuthenticator  # Slow to import: it needs asyncio.

        authenticator = ThreadAuthenticator(sock.context)
        authenticator.start()
        try:
            authenticator.configure_curve_callback("irlrig", self)
            sock.zap_domain = b"irlrig"
            sock.curve_secretkey = self.secret
            sock.curve_server = True
            yield
        finally:
            sock.close()  # Without its authenticator, an open socket would admit anyone.
            authenticator.stop()


@dataclass(frozen=True)
class ControllerKeys:
    """The controller's secret key, and the public key that the plant must prove it owns."""

    secret: bytes = field(repr=False)
    plant: bytes

    @classmethod
    def read(cls, secret: Path, plant: Path) -> "ControllerKeys":
        """From key files."""
        return cls(read_key(secret, "secret"), read_key(plant, "public"))

    def protect(self, sock: zmq.Socket) -> None:
        """Encrypt `sock`, which is not yet connected."""
        sock.curve_secretkey = self.secret
        sock.curve_publickey = zmq.curve_public(self.secret)
        sock.curve_serverkey = self.plant

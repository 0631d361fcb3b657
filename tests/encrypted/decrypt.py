"""Prints the head and payload of a pack's first record, going by docs/internals/format.md alone.

Usage: decrypt.py STORE PASSWORD PACK-NUMBER
"""

import json
import struct
import sys
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand


def derive(key, label):
    return HKDFExpand(SHA256(), 32, label).derive(key)


def unseal(key, place, nonce, encrypted, tag):
    cipher = AESGCM(derive(key, b"message" + nonce))
    return cipher.decrypt(bytes(12), encrypted + tag, struct.pack("<BQQ", *place))


def unwrap(key, place, wrapped):
    return unseal(key, place, wrapped[:16], wrapped[32:], wrapped[16:32])


def master_keys(keys, slot, password):
    """The newest comes first."""
    cost = {"iterations": slot["passes"], "lanes": slot["lanes"], "memory_cost": slot["memory_kib"]}
    password_key = Argon2id(salt=bytes.fromhex(slot["salt"]), length=32, **cost).derive(password)
    first = unwrap(password_key, (6, 0, 0), bytes.fromhex(slot["seal"] + slot["wrapped"]))
    if "newest" not in slot:
        return [first]
    sender, wrapped = (bytes.fromhex(slot["newest"][name]) for name in ("sender", "key"))
    private = X25519PrivateKey.from_private_bytes(derive(password_key, b"private"))
    shared = private.exchange(X25519PublicKey.from_public_bytes(sender))
    envelope_key = derive(first, b"envelope" + shared + sender + bytes.fromhex(slot["public"]))
    masters = [unwrap(envelope_key, (8, 0, 0), wrapped)]
    for number, earlier in reversed(list(enumerate(keys["earlier"]))):
        masters.append(unwrap(masters[-1], (7, number, 0), bytes.fromhex(earlier)))
    return masters


def first_record(master, pack, records):
    nonce = records[:16]
    mask = Cipher(algorithms.AES(derive(master, b"length")), modes.ECB()).encryptor().update(nonce)
    length = int.from_bytes(records[16:21], "little") ^ int.from_bytes(mask[:5], "little")
    encrypted, tag = records[21 : length - 16], records[length - 16 : length]
    return unseal(master, (0, pack, 0), nonce, encrypted, tag)


def first_to_open(attempt, candidates):
    for candidate in candidates:
        try:
            return attempt(candidate)
        except InvalidTag:
            pass
    sys.exit("it does not open")


store, password, pack = Path(sys.argv[1]), sys.argv[2].encode(), int(sys.argv[3])
keys = json.loads((store / "dedupfs.json").read_text())["keys"]
masters = first_to_open(lambda slot: master_keys(keys, slot, password), filter(None, keys["slots"]))
records = (store / f"packs/{pack:08}.pack").read_bytes()
sys.stdout.buffer.write(first_to_open(lambda master: first_record(master, pack, records), masters))

"""Prints the head and payload of a pack's first record, going by docs/encryption.md alone.

Usage: decrypt.py STORE PASSWORD PACK-NUMBER
"""

import json
import struct
import sys
from pathlib import Path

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


store, password, pack = Path(sys.argv[1]), sys.argv[2].encode(), int(sys.argv[3])
slot = json.loads((store / "dedupfs.json").read_text())["keys"]["slots"][0]
salt, seal, wrapped = (bytes.fromhex(slot[name]) for name in ("salt", "seal", "wrapped"))
cost = {"iterations": slot["passes"], "lanes": slot["lanes"], "memory_cost": slot["memory_kib"]}
password_key = Argon2id(salt=salt, length=32, **cost).derive(password)
master = unseal(password_key, (6, 0, 0), seal[:16], wrapped, seal[16:])

records = (store / f"packs/{pack:08}.pack").read_bytes()
nonce = records[:16]
mask = Cipher(algorithms.AES(derive(master, b"length")), modes.ECB()).encryptor().update(nonce)
length = int.from_bytes(records[16:21], "little") ^ int.from_bytes(mask[:5], "little")
encrypted, tag = records[21 : length - 16], records[length - 16 : length]
sys.stdout.buffer.write(unseal(master, (0, pack, 0), nonce, encrypted, tag))

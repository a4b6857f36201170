"""Seeded damage to a file's content, for fuzzing the readers."""

PIECES = [
    *(b"", b"\n", b" ", b"\t", b",", b";", b'"', b"-", b".", b"%", b"#", b":", b"[", b"{", b"~"),
    *(b"0", b"1", b"9" * 30, b"e", b"p", b"nan", b"\0", b"\xff", b"*a", b"&a ", "²".encode()),
]


def spoilt(content, random):
    """With a few stretches replaced, and now and then cut short."""
    data = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(random.integers(1, 4)):
        place = random.integers(len(data) + 1)
        data[place : place + random.integers(3)] = PIECES[random.integers(len(PIECES))]
    return bytes(data[: random.integers(len(data) + 1)] if random.random() < 0.15 else data)

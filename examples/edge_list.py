"""Reads a simple undirected graph from a text file with one edge a line."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np

HEADINGS = re.compile(r"(source|target|from|to|origin|dest|src|dst|node|vertex|first|second)", re.I)


def read_edges(path: Path) -> np.ndarray:
    """Pairs of node numbers from 0. It prints what it leaves out.

    A line has two labels, and perhaps more fields, which are ignored. Commas, semicolons, tabs or
    spaces part them. Lines that start with # or % are comments, and the first may be a heading.
    """
    lines = [
        (number, line.strip(" "))
        for number, line in enumerate(_text(path).splitlines(), 1)
        if line.strip(" \t,;") and not line.lstrip().startswith(("#", "%"))
    ]
    if not lines:
        raise ValueError(f"{path} has no edges.")
    separator = next((x for x in "\t;," if x in lines[0][1]), " ")
    rows = [_fields(line, separator) for _, line in lines]
    for (number, line), fields in zip(lines, rows, strict=True):
        if len(fields) < 2 or not all(fields[:2]) or len(fields) != len(rows[0]):
            wanted = f"two nodes in {len(rows[0])} fields" if len(rows[0]) > 2 else "two nodes"
            raise ValueError(f"Line {number} of {path} should have {wanted}, but is {line!r}.")
    labels = np.array([fields[:2] for fields in rows])
    numbered = np.char.isdigit(labels).all(1)
    only_here = not np.isin(labels[0], labels[1:]).any()
    if only_here and not numbered[0] and (numbered[1:].any() or HEADINGS.match(labels[0, 0])):
        print(f"Line {lines[0][0]} is taken for a heading: {lines[0][1]!r}.")
        lines, labels, numbered = lines[1:], labels[1:], numbered[1:]
    if numbered.mean() > 0.5 and not numbered.all():
        number, line = lines[numbered.argmin()]
        raise ValueError(f"Line {number} of {path} is {line!r}, but the other nodes are numbers.")

    pairs = np.sort(labels.astype(int) if numbered.all() else labels, 1)
    is_loop = pairs[:, 0] == pairs[:, 1]
    edges = np.unique(pairs[~is_loop], axis=0)
    if not len(edges):
        raise ValueError(f"{path} has no edge between two different nodes.")
    if len(edges) < len(pairs):
        repeats = len(pairs) - is_loop.sum() - len(edges)
        print(f"Left out: {is_loop.sum():,} loops, and {repeats:,} repeated or reversed edges.")
    return np.unique(edges, return_inverse=True)[1].reshape(edges.shape)


def _text(path: Path) -> str:
    data = path.read_bytes()
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return data.decode("utf-16")
    # Labels need only be told apart, so any 8-bit encoding will do.
    return data.decode("utf-8-sig", "surrogateescape")


def _fields(line: str, separator: str) -> list[str]:
    if separator != " ":
        return [
            field.strip()
            for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    return shlex.split(line) if line.count('"') in (2, 4) else line.split()

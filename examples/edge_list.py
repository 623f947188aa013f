"""Reads a simple undirected graph from a CSV file with one edge a row."""

from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd

ENDS = ["source", "target"]


def read_edges(path: Path) -> np.ndarray:
    """Pairs of node numbers from 0, from the columns `source` and `target`.

    It prints what it leaves out.
    """
    table = pd.read_csv(path, dtype=str, keep_default_na=False, index_col=False, usecols=ENDS)
    labels = table.map(lambda label: normalize("NFKC", label).strip())[ENDS].to_numpy(str)
    seen: dict[str, str] = {}
    for label in np.unique(labels).tolist():
        if (other := seen.setdefault(label.casefold().removesuffix("."), label)) != label:
            raise ValueError(
                f"{path} has both {other!r} and {label!r}. Make them one, or more unlike."
            )
    labels = labels[(labels != "").any(1)]
    for row in labels[(labels == "").any(1)].tolist():
        raise ValueError(f"An edge of {path} lacks one of its nodes: {row}.")
    pairs = np.sort(labels, 1)
    is_loop = pairs[:, 0] == pairs[:, 1]
    edges = np.unique(pairs[~is_loop], axis=0)
    if not len(edges):
        raise ValueError(f"{path} has no edge between two different nodes.")
    if len(edges) < len(pairs):
        repeats = len(pairs) - is_loop.sum() - len(edges)
        print(f"Left out: {is_loop.sum():,} loops, and {repeats:,} repeated or reversed edges.")
    return np.unique(edges, return_inverse=True)[1].reshape(edges.shape)

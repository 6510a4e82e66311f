"""Find the terms that the data cannot tell apart."""

import torch
from torch import Tensor


def null_space(information: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """Find the directions in which the likelihood is flat.

    Args:
        information: (batch, terms, terms).
        size: (batch, terms) what a column's information would be, were it not to cancel.

    Returns:
        The projection on them (batch, terms, terms), in units in which each term has unit
        information, and those units (batch, terms).
    """
    diagonal = information.diagonal(dim1=1, dim2=2)
    alive = diagonal > 1e-14 * size
    unit = torch.where(alive, diagonal, 1.0).sqrt()
    both_alive = alive[:, :, None] & alive[:, None]
    correlation = information / unit[:, :, None] / unit[:, None] * both_alive
    values, vectors = torch.linalg.eigh(correlation)
    flat = vectors * (values < 1e-11)[:, None]
    return flat @ flat.mT, unit


def flat_terms(projection: Tensor, terms: list[str]) -> str | None:
    """Name the terms in one null space (terms, terms) in a message. Return None if it is empty."""
    share = dict(zip(terms, projection.diagonal().tolist(), strict=True))
    constant = [term for term in terms if share[term] > 1 - 1e-9]
    collinear = [term for term in terms if 1e-9 < share[term] <= 1 - 1e-9]
    sentences = []
    if constant:
        sentences.append(f"These terms never vary among the pairs at risk: {', '.join(constant)}.")
    if collinear:
        sentences.append(f"These terms are collinear: {', '.join(collinear)}.")
        sentences.append("If a covariate lies far from 0, as a year does, centre it first.")
    return " ".join(sentences) or None

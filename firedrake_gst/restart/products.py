"""What one application of L*L leaves."""
from __future__ import annotations

from dataclasses import dataclass

from ..support.parallel import Array


@dataclass
class Products:
    """Blocks with a row for each product: v, then ``L* L v`` as a perturbation, and ``L v``."""

    vectors: Array
    images: Array
    responses: Array

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.vectors, self.images, self.responses

    def combined(self, weights: Array) -> Products:
        return Products(*(weights @ part for part in self.parts))

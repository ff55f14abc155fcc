"""The spectral sampler for a symmetric kernel of M items and rank r (Kulesza and Taskar 2012, Algorithms 1 and 8).

`Eigenvectors` is that sampler. It keeps each eigenvector of L with probability λ / (1 + λ), or for a k-DPP chooses
exactly k, and then draws from the projection DPP on those. With few items, each step of the projection DPP weighs them
all. With many, it draws "candidate" items from a table, and accepts or rejects each: see `steps/projection.py`.

`Spectral` finds the eigenvectors for a prepared kernel and items A that the sample must contain. With L = F Fᵀ, the
other items have the kernel F (I − P) Fᵀ, where P projects on the span of the rows F_A. That takes an r×r decomposition,
and no pass over the items.

Sets of items or of eigenvectors are arrays of a fixed length, which the padding −1 fills up.
"""

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from jndpp.kernels.minors import can_contain, row_basis
from jndpp.kernels.parts import Parts
from jndpp.kernels.subsets import PADDING, compact, rows_of, size_of
from jndpp.numerics import linalg
from jndpp.numerics.pytrees import frozen_pytree
from jndpp.numerics.shapes import round_items
from jndpp.sampling.steps import projection
from jndpp.sampling.steps.algorithm import Algorithm, Drawer, Kind, Request
from jndpp.sampling.steps.form import CanonicalForm, Workload
from jndpp.sampling.steps.randomness import Table, leverage_table, uniform
from jndpp.sampling.steps.result import Sample, finish

# The most candidates drawn at once. A larger batch takes fewer loop steps, and wastes more at the end of a draw.
_MAX_BATCH = 256
# With j items left to draw, a candidate is accepted with probability at least j / r. So a draw needs at most about
# r ln r candidates on average, and more than r (ln r + this) with a probability of about e⁻⁴⁰. It gives up there.
_PATIENCE = 40


@frozen_pytree
class Eigenvectors(Drawer):
    """Draws from L = V diag(eigenvalues) Vᵀ, with V = basis · rotation, and adds the request's `given` items.

    Attributes:
        basis: `[M, r]`, with columns that are orthonormal or zero.
        rotation: `[r, r]`, orthogonal, or None for the identity.
        eigenvalues: `[r]`. If there are given items, these and V are of the kernel conditioned on them.
        table: draws candidates in proportion to the squared lengths of the rows of `basis`. The caller passes None
            if it wants every step to weigh all items.
        keep_probs: for a request with a size, the probabilities with which Algorithm 8 keeps each eigenvector, from
            `projection.keep_probabilities`. Otherwise it is None.
        possible: False if the request is known to have probability zero.
    """

    basis: jax.Array
    rotation: jax.Array | None
    eigenvalues: jax.Array
    table: Table | None
    keep_probs: jax.Array | None
    possible: jax.Array

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one sample with `items` `[width]`: choose eigenvectors, and then as many items."""
        given = jnp.full(0, PADDING, jnp.int32) if request.given is None else request.given
        (num_items, rank), dtype = self.basis.shape, self.basis.dtype
        capacity, wanted = min(width, rank), None if request.size is None else request.size - size_of(given)
        # Only the candidates from a table need random numbers beyond `u`, and so a key of their own.
        key, choice_key = (key, key) if self.table is None else jax.random.split(key)
        # Each call of the generator takes long to compile, so one call makes all of `u`. Row 0 chooses the
        # eigenvectors. Without a table, each further row picks one item, and holds a uniform for every item.
        # A call outside `jit` rounds M up with items of probability zero, so that similar calls share a compiled
        # program. The rows always have the rounded length, so that those extra items do not change the draw.
        u = uniform(choice_key, (1 + capacity, round_items(num_items)) if self.table is None else (1, rank), dtype)
        chosen, count = projection.choose_eigenvectors(u[0, :rank], self.eigenvalues, self.keep_probs, wanted, capacity)
        # `chosen` holds fewer than `count` eigenvectors if they overflow the capacity, or if the size is impossible.
        ok = self.possible & (count == size_of(chosen))

        def rows_of_chosen(basis_rows: jax.Array, items: jax.Array) -> jax.Array:
            """Return V at `items` `[n]` and the chosen columns, `[n, capacity]`, from their `basis_rows` `[n, r]`.

            The row of a given item is zero but for rounding, and is made exactly zero so that it is not drawn again.
            """
            rows = basis_rows[:, chosen] if self.rotation is None else basis_rows @ self.rotation[:, chosen]
            return rows * ((chosen >= 0) & (items[:, None] != given).all(axis=1, keepdims=True))

        if self.table is None:
            rows = rows_of_chosen(self.basis, jnp.arange(num_items))
            items = projection.draw_from_all(u[1:, :num_items], rows, count)
        else:
            items, found = self._from_candidates(key, self.table, jnp.where(ok, chosen, PADDING), rows_of_chosen)
            ok &= found
        return finish(jnp.concatenate([given, items]), count + size_of(given), num_proposals=1, ok=ok, width=width)

    def _from_candidates(
        self, key: jax.Array, table: Table, chosen: jax.Array, rows_of_chosen: Callable[..., jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """Return a draw from the projection DPP on the `chosen` eigenvectors, and whether it is complete.

        An item's squared row in `basis` bounds its squared row on any of the eigenvectors, so one `table` serves every
        choice of them. `rows_of_chosen` is the function of that name in `draw`.
        """
        rank = len(self.eigenvalues)
        # About 2r candidates, which is most of what a small draw needs, rounded up to a multiple of 16.
        batch = min(_MAX_BATCH, 16 * math.ceil(rank / 8))

        def propose(key: jax.Array) -> projection.Candidates:
            # The table is a tree, and a draw takes one uniform for each of its levels. Row 0 is for the acceptance
            # test. A table can hold several distributions, and this one has only number 0.
            u = uniform(key, (table.depth + 1, batch), self.basis.dtype)
            items = table.draw(0, u[1:])
            basis_rows = self.basis.at[items].get(mode="clip")
            return projection.Candidates(
                items=items, rows=rows_of_chosen(basis_rows, items), bounds=(basis_rows**2).sum(axis=1), uniforms=u[0]
            )

        max_batches = math.ceil(rank * (_PATIENCE + math.log(rank)) / batch)
        return projection.draw_from_candidates(key, chosen, propose, max_batches, self.basis.dtype)

    def working_elements(self, width: int) -> int:
        """Return a rough count of the array elements that a draw needs, for its candidates or for all items' rows.

        It limits how many draws are made side by side. The factors 4 and 8 are round allowances for temporaries.
        """
        return 4 * (_MAX_BATCH + width) * len(self.eigenvalues) + 8 * width * len(self.basis) * (self.table is None)


@frozen_pytree
class Spectral(Algorithm):
    """Serves given items and a size together, for a symmetric L = basis · diag(eigenvalues) · basisᵀ.

    Attributes:
        basis: `[M, r]`, with orthonormal columns up to the rank, and columns of zeros beyond it.
        eigenvalues: `[r]`.
        table: draws candidates in proportion to the squared lengths of the rows of `basis`.
        rank: the rank of L.
    """

    name = "spectral"
    serves = (Kind(given=True, size=True),)
    public = False

    basis: jax.Array
    eigenvalues: jax.Array
    table: Table
    rank: jax.Array

    @classmethod
    def prepare(cls, form: CanonicalForm) -> Self:
        """Return the sampler of a symmetric kernel.

        `form.proposal` has the spectrum of the symmetric kernel from which rejection would sample. Here that is L.
        """
        assert form.proposal is not None
        return cls(
            basis=form.basis, eigenvalues=form.proposal.eigenvalues, table=leverage_table(form.basis), rank=form.rank
        )

    @staticmethod
    def cost(work: Workload, kind: Kind) -> float:
        """Return the estimated microseconds of a draw on a CPU, most of which go into the r×r decomposition."""
        return 100 + 0.3 * work.rank**2 if work.symmetric else math.inf

    def specialize(self, request: Request, width: int) -> Eigenvectors:
        """Return the eigenvectors of L given the request's items. They are a rotation of `basis`.

        The eigenvalues are divided by the largest, which changes nothing at a fixed size.
        """
        roots = jnp.sqrt(self.eigenvalues)
        given = compact(request.given, min(len(request.given), len(roots)))
        given_rows = rows_of(self.basis, given) * roots  # F_A, where F = basis · diag(roots).
        # `mixing` is the matrix that makes those rows orthonormal.
        orthonormal_rows = row_basis(given_rows, given >= 0).mixing @ given_rows
        complement = linalg.identity_like(roots) - orthonormal_rows.T @ orthonormal_rows  # I − P
        # The conditioned kernel is basis · G Gᵀ · basisᵀ, with G = diag(roots) (I − P). An SVD of G keeps the small
        # eigenvalues more accurate than decomposing G Gᵀ would. Projecting twice removes what rounding left of P.
        singular_values, rotation = linalg.left_svd(roots[:, None] * (complement @ complement))
        eigenvalues = jnp.where(
            jnp.arange(len(roots)) < self.rank - size_of(given), (singular_values / singular_values[0]) ** 2, 0
        )
        possible = can_contain(
            Parts(features=self.basis, inner=None, diagonal=None, log_quality=None, symmetric=True), request.given
        )
        keep_probs = projection.keep_probabilities(eigenvalues, min(width, len(roots)))
        return Eigenvectors(
            basis=self.basis,
            rotation=rotation,
            eigenvalues=eigenvalues,
            table=self.table,
            keep_probs=keep_probs,
            possible=possible,
        )

    def draw(self, key: jax.Array, request: Request, width: int) -> Sample:
        """Return one sample, from eigenvectors that are computed for it alone."""
        return self.specialize(request, width).draw(key, request, width)

    def working_elements(self, width: int) -> int:
        """Return a rough count of the array elements that a draw needs: four copies of its candidates and of G."""
        return 4 * (_MAX_BATCH + len(self.eigenvalues)) * len(self.eigenvalues)

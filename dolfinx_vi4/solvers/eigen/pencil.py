"""An eigenproblem K x = λ B x, with K made definite, in the form in which SLEPc gets it.

B may be indefinite, so the solvers look for the largest μ = 1/λ of B x = μ K x, in the inner product of K.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.parallel.collective import dot
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.solvers.conjugate_gradients import ConjugateGradients
from dolfinx_vi4.solvers.direct import StalledError
from dolfinx_vi4.system.nonlinear import Hessian, LinearMap

# Conjugate gradients reduce the error by this factor, in at most so many steps.
_REDUCTION, _MAX_STEPS = 1e-10, 200
_ILL_CONDITIONED = (
    "The stiffness matrix is too ill-conditioned for its eigenvalues to be found in double precision. Look "
    "for nearly flat cells, or for stiffnesses that are very unequal."
)


class Eigenpair(NamedTuple):
    value: float
    vector: Floats


class Pencil:
    """K and B on the unknowns that are not fixed, scaled to give K a unit diagonal. Collective.

    In that scale nothing depends on the units, and the plain norm of a rough residual is about the energy
    norm of the error.

    Args:
        hessian: K, which is definite once the ``fixed`` unknowns are left out.
        matrix: B.
        condensed: Rows z for which K z = 0, with zᵢ·B zⱼ diagonal and regular. Some of the ``fixed`` unknowns
            stand for their amplitudes, which are eliminated: an eigenvector is B-orthogonal to them.

    Attributes:
        owned, size: The length of a vector on this rank, and on all.
    """

    def __init__(self, hessian: Hessian, matrix: PETSc.Mat, fixed: Mask, condensed: Floats) -> None:
        self.hessian, self.matrix, self.fixed, self.comm = hessian, matrix, fixed, hessian.operator.comm
        self._free = np.flatnonzero(~fixed) if fixed.any() else slice(None)
        self._scale = (hessian.operator.diagonal + hessian.added_diagonal)[self._free] ** -0.5
        self.owned = len(self._scale)
        self.size: int = self.comm.allreduce(self.owned)
        self._motions = condensed
        self._forces = np.array([multiply(matrix, z) for z in condensed]).reshape(condensed.shape)
        self._weights = self.comm.allreduce(np.einsum("ki,ki->k", condensed, self._forces))
        self._random = np.random.default_rng(self.comm.rank)

    def stiffness(self, y: Floats) -> Floats:
        """K y."""
        return self._gathered(self.hessian.apply(self._spread(self._scale * y)))

    def weight(self, y: Floats) -> Floats:
        """B y."""
        return self._gathered(multiply(self.matrix, self.unknowns(y)))

    def unknowns(self, y: Floats) -> Floats:
        """The vector of all unknowns that y stands for."""
        x = self._spread(self._scale * y)
        if len(self._motions):
            amplitudes = self.comm.allreduce(np.einsum("ki,i", self._forces, x)) / self._weights
            x -= np.einsum("ki,k", self._motions, amplitudes)
        return x

    def scaled(self, inverse: LinearMap) -> LinearMap:
        """A preconditioner for all unknowns, as one for the pencil."""
        return lambda residual: inverse(self._spread(residual / self._scale))[self._free] / self._scale

    def dot(self, x: Floats, y: Floats) -> float:
        return dot(self.comm, x, y)

    def noise(self) -> Floats:
        """A new random vector. Every run has the same ones."""
        return self._random.standard_normal(self.owned)

    def solve(self, stiffness: LinearMap, precondition: LinearMap, load: Floats) -> Floats:
        """By conjugate gradients. With a random load, an ``IndefiniteError`` is sure if there is cause."""
        cg = ConjugateGradients(self.comm, stiffness, precondition, load)
        while cg.step() and _next_gain(cg.gains) > _REDUCTION**2 * sum(cg.gains):
            if len(cg.gains) == _MAX_STEPS:
                raise StalledError(_ILL_CONDITIONED)
        return cg.x

    def least_magnitude(self, precondition: LinearMap) -> float:
        """Roughly the least |λ|, by the power method. It is infinite if B is zero."""
        y, growth = self.noise(), 0.0
        for _ in range(3):
            y = precondition(self.weight(y))
            if not (growth := math.sqrt(self.dot(y, y))):
                return math.inf
            y /= growth
        return 1 / growth

    def _gathered(self, force: Floats) -> Floats:
        """The scaled free entries of a force, which is overwritten."""
        values = force[self._free]
        values *= self._scale
        return values

    def _spread(self, values: Floats) -> Floats:
        if isinstance(self._free, slice):
            return values
        x = np.zeros(len(self.fixed))
        x[self._free] = values
        return x


def _next_gain(gains: Sequence[float]) -> float:
    """What a further step would take from the error's square, if they go on falling as they last did."""
    return gains[-1] * min(gains[-1] / gains[-2], 1) if len(gains) > 1 else math.inf


def slepc() -> Any:
    """The module, which only eigenproblems need."""
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError(
            "modes() and buckling() need slepc4py, built for the PETSc that DOLFINx uses. The Docker images "
            'and the extra ".[wheel]" have it. With conda: conda install -c conda-forge slepc4py.'
        ) from error
    return SLEPc


class Eigensolver:
    """SLEPc's EPS for the largest μ of ``weight`` y = μ ``stiffness`` y. Make it with ``eigensolver``."""

    def __init__(self, pencil: Pencil, objects: ExitStack, failures: list[Exception]) -> None:
        self._pencil, self._objects, self._failures = pencil, objects, failures
        self.eps = self._kept(slepc().EPS().create(pencil.comm))

    def pose(self, method: str, weight: LinearMap, stiffness: LinearMap, inverse: LinearMap) -> None:
        eps, sizes = self.eps, ((self._pencil.owned, self._pencil.size),) * 2
        shells = [_Shell(each, self._failures) for each in (weight, stiffness)]
        matrices = [self._kept(PETSc.Mat().createPython(sizes, each, eps.comm)) for each in shells]
        for matrix in matrices:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        eps.setOperators(*matrices)
        # A shell multiplies one vector at a time anyway, so SLEPc need not keep a block of products.
        basis = self._kept(eps.getBV())
        basis.setMatMultMethod(basis.MatMultType.VECS)
        eps.setProblemType(eps.ProblemType.GHEP)
        eps.setWhichEigenpairs(eps.Which.LARGEST_REAL)
        eps.setPurify(False)
        eps.setType(method)
        transform = self._kept(eps.getST())
        transform.setMatMode(transform.MatMode.SHELL)
        ksp = self._kept(transform.getKSP())
        ksp.setType("preonly")
        pc = self._kept(ksp.getPC())
        pc.setType("python")
        pc.setPythonContext(_Shell(inverse, self._failures))

    def start_from(self, arrays: Sequence[Floats]) -> None:
        with self._vectors(arrays) as vectors:
            self.eps.setInitialSpace(vectors)

    def deflate(self, arrays: Sequence[Floats]) -> None:
        """Search only orthogonally to these."""
        with self._vectors(arrays) as vectors:
            self.eps.setDeflationSpace(vectors)

    def converged_pairs(self, most: int) -> list[Eigenpair]:
        """Solve. The largest μ come first, and their vectors have unit energy."""
        self.eps.solve()
        arrays = [np.empty(self._pencil.owned) for _ in range(min(most, self.eps.getConverged()))]
        with self._vectors(arrays) as vectors:
            values = [self.eps.getEigenpair(k, vector).real for k, vector in enumerate(vectors)]
        return [Eigenpair(*pair) for pair in zip(values, arrays, strict=True)]

    @contextmanager
    def _vectors(self, arrays: Sequence[Floats]) -> Iterator[list[PETSc.Vec]]:
        """They share the arrays' memory. SLEPc keeps those that it needs."""
        sizes = self._pencil.owned, self._pencil.size
        vectors = [PETSc.Vec().createWithArray(each, sizes, comm=self.eps.comm) for each in arrays]
        try:
            yield vectors
        finally:
            for vector in vectors:
                vector.destroy()

    def _kept[T: PETSc.Object](self, petsc_object: T) -> T:
        self._objects.callback(petsc_object.destroy)
        return petsc_object


@contextmanager
def eigensolver(
    pencil: Pencil, method: str, weight: LinearMap, stiffness: LinearMap, inverse: LinearMap
) -> Iterator[Eigensolver]:
    """``inverse`` is that of ``stiffness``, or as near to it as the method needs. Collective."""
    failures: list[Exception] = []
    try:
        with ExitStack() as objects:
            solver = Eigensolver(pencil, objects, failures)
            solver.pose(method, weight, stiffness, inverse)
            yield solver
    except (PETSc.Error, SystemError) as error:  # slepc4py gives either, and may fail again in destroying
        if failures:
            raise failures.pop() from None
        raise StalledError(_ILL_CONDITIONED) from error


class _Shell:
    """A linear map as the context of a matrix or a preconditioner. PETSc would hide its exceptions."""

    def __init__(self, linear_map: LinearMap, failures: list[Exception]) -> None:
        self._map, self._failures = linear_map, failures

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.array_w[:] = self._map(np.array(x.array_r))
        except Exception as error:
            self._failures.append(error)
            raise

    apply = mult

"""The sweep of `sweeps.py` for known cores on a CPU: in NumPy, which compiles at no rank."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..formats import algebra, ragged
from ..formats.passes import Net
from ..formats.runs import merge
from ..formats.tree import chain
from ..linalg import host
from ..linalg.dense import normalize
from .host_local import HostOperator, extend

Cores = list[np.ndarray]

# Where |A| |x| / |b| is above this, roundoff in the interfaces would show in the solution.
_ILL_CONDITIONED = 1e7
_MOST_EXTENDED = 2**21  # multiplications in a local product, since BLAS has no extended precision


class HostBlock(NamedTuple):
    """A `BlockTT` with each core in its own shape."""

    cores: Cores
    tail: np.ndarray
    residual: Cores

    @classmethod
    def of(cls, start: Net, tail: np.ndarray, added: int) -> "HostBlock":
        dtype, rng = np.promote_types(start.dtype, float), np.random.default_rng(0)
        noise, before = [], 1
        for k, mode in enumerate(start.modes, 1):
            draws = rng.normal(size=(before * mode, added if k < len(start.tree) else 1))
            noise.append(np.linalg.qr(draws)[0].reshape(before, mode, -1).astype(dtype))
            before = noise[-1].shape[2]
        return cls([x.astype(dtype) for x in ragged.nodes_of(start)], tail.astype(dtype), noise)

    def trains(self, dtype: np.dtype) -> list[Net]:
        ends = (self.cores[-1] @ tail[:, None] for tail in self.tail)
        return [_as_net([*self.cores[:-1], end], dtype) for end in ends]


class _Interfaces(NamedTuple):
    operator: np.ndarray
    source: np.ndarray
    z_operator: np.ndarray
    z_source: np.ndarray

    def extended(
        self, core: np.ndarray, z: np.ndarray, operator: np.ndarray, source: np.ndarray
    ) -> "_Interfaces":
        def overlap(interface: np.ndarray, test: np.ndarray) -> np.ndarray:
            half = ragged.absorb(source, interface, None).reshape(-1, source.shape[2])
            return host.adjoint(test.reshape(len(half), -1)) @ half

        z_operator, exponent = normalize(extend(self.z_operator, z, operator, core))
        own = extend(self.operator, core, operator, core), overlap(self.source, core)
        return _Interfaces(*own, z_operator, overlap(self.z_source, z) * 2.0**-exponent)


class HostProblem(NamedTuple):
    """A `SweepProblem`. The operator's cores have four axes, and `added` is the enrichment."""

    operator: Cores
    rhs: Cores | None
    limits: Sequence[int]
    cap: int
    added: int

    def flipped(self) -> "HostProblem":
        rhs = None if self.rhs is None else _flipped(self.rhs)
        return self._replace(operator=_flipped(self.operator), rhs=rhs, limits=self.limits[::-1])

    def sweep(
        self, block: HostBlock, tolerance: np.ndarray, widen: np.ndarray
    ) -> tuple[HostBlock, np.ndarray, np.ndarray]:
        """There and back. Also the values, and the rank that is needed."""
        dtype, problem, needed = block.tail.dtype, self, 0
        precise = np.promote_types(dtype, np.longdouble) if self._needs_digits(block) else dtype
        edge = _Interfaces(*(np.ones((1,) * axes, x) for x in (precise, dtype) for axes in (3, 2)))
        interfaces, sources = [edge], self.rhs or block.cores
        for parts in list(zip(block.cores, block.residual, self.operator, sources, strict=True))[
            :-1
        ]:
            interfaces.append(interfaces[-1].extended(*parts))
        for enriching in widen:
            problem, cores = problem.flipped(), _flipped(block.cores)
            block, interfaces, values, most = problem._left_to_right(
                cores, block.tail, interfaces[::-1], float(tolerance), bool(enriching)
            )
            needed = max(needed, most)
        return block, values, np.asarray(needed)

    def _needs_digits(self, block: HostBlock) -> bool:
        pairs = zip(block.cores, self.operator, strict=True)
        work = max(x.size * len(a) * (2 * len(x) + a[0, 0].size) for x, a in pairs)
        return bool(np.linalg.norm(block.tail) > _ILL_CONDITIONED and work < _MOST_EXTENDED)

    def _left_to_right(
        self,
        old: Cores,
        tail: np.ndarray,
        rights: list[_Interfaces],
        tolerance: float,
        widen: bool,
    ) -> tuple[HostBlock, list[_Interfaces], np.ndarray, int]:
        factors, lefts, new, needed = tail[:, None], rights[-1:], HostBlock([], tail, []), 0
        for k, (operator, right) in enumerate(zip(self.operator, rights, strict=True)):
            left, source = lefts[-1], None if self.rhs is None else self.rhs[k]
            start = np.tensordot(factors, old[k], 1)
            site = _Site(left, operator, right, source)
            values, cores = site.solved(start, abs(tolerance) / 4)
            limit = min(self.limits[k + 1], cores[0, :, :, 0].size)
            u, rank = site.truncated(values, cores, limit, tolerance)
            needed, u = max(needed, rank), u[:, : min(rank, self.cap)]
            cores = _projected(u, cores)
            own, z = (
                host.svd(normalize(_unfolded(site.residual(values, cores, x, right[2:])))[0])[0]
                for x in (left[:2], left[2:])
            )
            if widen and u.shape[1] < limit:
                u = host.orthonormal(np.hstack([u, own[:, : self.added]])[:, :limit])
            factors = host.adjoint(u) @ cores.reshape(len(cores), len(u), -1)
            z = z[:, : max(self.added, 1) if k < len(old) - 1 else 1]
            new.cores.append(core := u.reshape(*cores.shape[1:3], -1))
            new.residual.append(z := z.reshape(len(left.z_operator), cores.shape[2], -1))
            lefts.append(left.extended(core, z, operator, core if source is None else source))
        return new._replace(tail=factors[:, :, 0]), lefts[:-1], values, needed

    def residual(self, block: HostBlock, values: np.ndarray) -> np.ndarray:
        """The largest of the trains' residuals, once their cores have the operator's precision."""
        dtype, lengths = self.operator[0].dtype, []
        if not all(np.isfinite(x).all() for x in (*block.cores, block.tail)):
            return np.asarray(np.nan)
        for x, value in zip(block.trains(dtype), values, strict=True):
            image = []
            for a, core in zip(self.operator, ragged.nodes_of(x), strict=True):
                product = np.tensordot(a, core, (2, 1)).transpose(0, 3, 1, 2, 4)
                image.append(product.reshape(len(a) * len(core), a.shape[1], -1))
            target, weight = (x, value) if self.rhs is None else (_as_net(self.rhs, dtype), 1)
            negated = target._replace(runs=algebra.scale(target.runs, -float(weight)))
            lengths.append(
                ragged.scaled(*ragged.split_norm(algebra.add(_as_net(image, dtype), negated)))
            )
        return np.max(lengths)


class _Site(NamedTuple):
    """One core's problem. Without a `source` it is for eigenpairs."""

    left: _Interfaces
    operator: np.ndarray
    right: _Interfaces
    source: np.ndarray | None

    def solved(self, start: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        local = HostOperator(self.left.operator, self.operator, self.right.operator)
        if self.source is None:
            return local.eigenpairs(start, tolerance)
        rhs = ragged.absorb(self.source, self.left.source, None) @ self.right.source.T
        return np.zeros(1), local.solve(rhs, start[0], tolerance)[None]

    def residual(
        self,
        values: np.ndarray,
        cores: np.ndarray,
        before: Sequence[np.ndarray],
        after: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Tested on the frames whose interfaces these are."""
        targets = values[:, None, None, None] * cores if self.source is None else self.source[None]
        half = before[1] @ targets.reshape(*targets.shape[:2], -1)
        tested = half.reshape(len(targets), -1, targets.shape[3]) @ after[1].T
        images = HostOperator(before[0], self.operator, after[0]).apply(cores)
        return (images - tested.reshape(images.shape)).astype(cores.dtype)

    def truncated(
        self, values: np.ndarray, cores: np.ndarray, limit: int, tolerance: float
    ) -> tuple[np.ndarray, int]:
        """The left singular vectors, and how many the tolerance needs; all if it is negative."""
        u = host.svd(normalize(_unfolded(cores))[0])[0][:, :limit]

        def error(rank: int) -> float:
            kept = _projected(u[:, :rank], cores)
            residual = self.residual(values, kept, self.left[:2], self.right[:2])
            # An eigenvector that is dropped whole has no residual either.
            lost = np.linalg.norm(kept - cores) ** 2 if self.source is None else 0
            return float(np.linalg.norm(residual) + lost)

        if tolerance < 0:
            return u, u.shape[1]
        allowed = max(tolerance, 1.5 * error(u.shape[1]))
        return u, 1 + bisect.bisect(range(1, u.shape[1]), False, key=lambda k: error(k) <= allowed)


def _unfolded(cores: np.ndarray) -> np.ndarray:
    return cores.transpose(1, 2, 0, 3).reshape(cores.shape[1] * cores.shape[2], -1)


def _projected(u: np.ndarray, cores: np.ndarray) -> np.ndarray:
    return (u @ (host.adjoint(u) @ cores.reshape(len(cores), len(u), -1))).reshape(cores.shape)


def _flipped(cores: Cores) -> Cores:
    return [np.ascontiguousarray(core.swapaxes(0, -1)) for core in cores[::-1]]


def _as_net(cores: Cores, dtype: np.dtype) -> Net:
    return Net(chain(len(cores)), merge([core.astype(dtype)[None] for core in cores]))

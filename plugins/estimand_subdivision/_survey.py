"""Probing a problem along lines towards the ends of its coordinates."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from attrs import frozen
from scipy import special

import estimand as es
from estimand.plugin import Array, Invertible, Problem, Seed, block_size, counting, offers
from estimand_subdivision._stretched import End, Face, Stretched
from estimand_subdivision._tails import Tail, continues, power_law

# Distances from an end, as powers of 1/2. The screen stops where cancellation in a formula such as
# (1 - cos x) / x^2 would begin to look like a singularity.
_SCREEN = 2.0 ** -np.array([12, 16, 20])
_RUNGS = np.r_[1:4, 4:12:2, 12:53:4, 68:165:16, 205:329:41]
_UNIFORM_DEPTH = 52  # A uniform coordinate gets no nearer to 1.
_NORMAL_DEPTH = 164  # The laws that are made from normal noise are followed to 1e-50.
_PRODUCT_DEPTH = 984  # Shared among the coordinates, so that their product does not underflow.
_MAX_GROWTH = 1e30  # Inputs are followed no further, so that their tenth power does not overflow.
_LEAST_RUNGS = 3  # Two exponents are needed to tell whether they agree.
_MAX_ROUNDING = 0.25  # A rung whose distance is less accurate than this is not evaluated.
# Where an input is rounded, a power law is fitted at the distance with this relative error, which
# balances it against the curvature of the law.
_FIT_ROUNDING = 3e-7
_ATOM_ROUNDING = 1e-10  # An input that stops moving before it is this coarse has met an atom.
_ANCHORS = (0.53, 0.22, 0.83)  # The other coordinates of the lines: spread out, and not special.
_LIMIT_RATIO = 1e9  # An input that shrinks or grows by this much is said to go to 0 or infinity.


@frozen
class Screen:
    """When an end counts as singular.

    Attributes
    ----------
    ratio : float
        The least ratio of successive differences, at distances that shrink 16 times. It is
        ``16**a`` for the power -a, so 1/16 for a smooth function.
    share : float
        The least size of the last difference, relative to the first value.
    inputs : bool
        Whether it is enough that the inputs are singular, as on an infinite range.
    """

    ratio: float
    share: float
    inputs: bool

    def passes(self, values: Array) -> Array:
        """For values of shape (faces, lines, 3, columns), whether each face is singular."""
        first, middle, last = values[:, :, 0], values[:, :, 1], values[:, :, 2]
        least = np.maximum(self.ratio * np.abs(middle - first), self.share * np.abs(first))
        return np.asarray((np.abs(last - middle) > least).any(axis=(1, 2)))


class Survey:
    """Finds a problem's singular ends, and what lies beyond the reach of its evaluation.

    Attributes
    ----------
    evaluations : int
    tails : dict
        The `Tail` at each singular `Face`.
    shape : tuple of int
        That of one value of the problem.
    """

    def __init__(self, problem: Problem, screen: Screen) -> None:
        self.problem, self._screen = problem, screen
        self.evaluations = 0
        self.tails: dict[Face, Tail] = {}
        self.shape: tuple[int, ...] = ()
        self._has_values = False
        self._reaches: dict[Face, float] = {}
        self._screened: set[Face] = set()
        self._anchors = _anchors(problem.noise.normal)
        self._has_inputs = offers(problem, Invertible)

    @staticmethod
    def most_evaluations(dim: int) -> int:
        """What a survey takes if every end is singular, and the function never fails."""
        return 2 * dim * (1 if dim == 1 else len(_ANCHORS)) * (len(_SCREEN) + len(_RUNGS))

    def evaluate(self, noise: Array) -> Array:
        """The problem's values, shape (n, outputs)."""
        self.evaluations += len(noise)
        with counting(len(noise)):
            return self.as_table(self.problem.evaluate(noise))

    def as_table(self, values: Array) -> Array:
        """Values as shape (n, outputs), or `EvaluationError` if their outputs have changed."""
        if self._has_values and values.shape[1:] != self.shape:
            raise es.EvaluationError(
                f"The function gave values of shape {self.shape} at some points and "
                f"{values.shape[1:]} at others. Return the same outputs at every point."
            )
        self.shape, self._has_values = values.shape[1:], True
        return values.reshape(len(values), -1)

    def details(self) -> dict[str, object]:
        """The axis and side of each singular end but those at cuts, and any divergent power."""
        ends = [face for face in self.tails if (face.high == 1 if face.upper else face.low == 0)]
        found: dict[str, object] = {
            "singular_ends": tuple((face.axis, "upper" if face.upper else "lower") for face in ends)
        }
        if powers := [tail.steepest for tail in self.tails.values() if tail.divergent]:
            found["tail_index"] = max(powers)
        return found

    def probe(self, cuts: Mapping[int, Sequence[float]]) -> list[tuple[Face, Face]]:
        """Examine both faces of each range, when the coordinates are cut at these probabilities."""
        ranges = [
            (Face(axis, low, high, False, normal), Face(axis, low, high, True, normal))
            for axis, normal in enumerate(self.problem.noise.normal)
            for low, high in itertools.pairwise([0.0, *sorted(cuts.get(axis, ())), 1.0])
        ]
        faces = [face for pair in ranges for face in pair]
        self.tails = {face: self.tails[face] for face in faces if face in self.tails}
        new = [face for face in faces if face not in self._screened]
        self._screened.update(new)
        step = max(block_size(self.problem.width) // (len(self._anchors) * len(_SCREEN)), 1)
        for start in range(0, len(new), step):
            self._examine(new[start : start + step])
        return ranges

    def stretched(self, ranges: list[tuple[Face, Face]], strength: float) -> Stretched:
        """The problem with a change of variable of this strength at each singular face."""
        ends: dict[int, tuple[tuple[End, End], ...]] = {}
        changed = {face.axis for face in self.tails} | {a.axis for a, _ in ranges if a.low > 0}
        for lower, upper in ranges:
            if lower.axis in changed:
                pair = self._end(lower, strength), self._end(upper, strength)
                ends[lower.axis] = (*ends.get(lower.axis, ()), pair)
        return Stretched(self.problem, ends)

    def _end(self, face: Face, strength: float) -> End:
        if face not in self.tails:
            return End(face)
        return End(face, strength, self._reaches[face], self.tails[face].exponent)

    def _lines(self, face: Face, distances: Array) -> Array:
        """Noise, shape (lines, distances, dim)."""
        noise = np.repeat(self._anchors[:, np.newaxis], len(distances), axis=1)
        noise[:, :, face.axis] = face.noise(distances)
        return noise

    def _inputs(self, noise: Array) -> Array:
        """The inputs at noise of shape (..., dim), if they are points; else the noise."""
        if not self._has_inputs:
            return noise
        with np.errstate(all="ignore"):
            inputs = self.problem.inputs(noise.reshape(-1, noise.shape[-1]))
        return inputs.reshape(*noise.shape[:-1], -1)

    def _examine(self, faces: list[Face]) -> None:
        noise = np.array([self._lines(face, _SCREEN) for face in faces])
        inputs = self._inputs(noise[:, :1])
        curved = Screen(self._screen.ratio, 0.0, True).passes(inputs).tolist()
        singular = [
            self._screen.inputs and (bends or (face.normal and face.high - face.low == 1))
            for face, bends in zip(faces, curved, strict=True)
        ]
        if rest := [number for number, known in enumerate(singular) if not known]:
            for number, found in zip(rest, self._singular(noise[rest]), strict=True):
                singular[number] = found
        for face, bends, found in zip(faces, curved, singular, strict=True):
            if found:
                self._descend(face, bends)

    def _singular(self, noise: Array) -> list[bool]:
        """Screen faces, from noise of shape (faces, lines, 3, dim). One that fails is singular."""
        try:
            values = self.evaluate(noise.reshape(-1, noise.shape[-1]))
        except es.EvaluationError:
            if len(noise) == 1:
                return [True]
            return [found for half in np.array_split(noise, 2) for found in self._singular(half)]
        return list(self._screen.passes(values.reshape(*noise.shape[:-1], -1)))

    def _descend(self, face: Face, curved: bool) -> None:
        """Follow a ladder of points as near to the face as rounding and the function allow."""
        limit = _NORMAL_DEPTH if face.normal else _UNIFORM_DEPTH
        if not (face.normal or face.upper or curved):
            limit = max(limit, _PRODUCT_DEPTH // self.problem.noise.dim)
        rungs = _RUNGS[limit >= _RUNGS]
        noise = self._lines(face, 2.0 ** -np.append(rungs, rungs[-1] + 1))
        rounding = self._rounding(face, noise[0])
        values = self._as_far_as_possible(noise[:, : len(rounding)])
        count, depths = values.shape[1], rungs[: values.shape[1]] * math.log(2)
        fit = int(np.count_nonzero(rounding[:count] <= _FIT_ROUNDING))
        if _LEAST_RUNGS <= fit < count and continues(values, depths, fit - 1, rounding[:count]):
            count = fit
        self.tails[face] = power_law(values[:, :count], depths[:count], rounding[count - 1])
        self._reaches[face] = 2.0 ** -int(rungs[count - 1])

    def _rounding(self, face: Face, noise: Array) -> Array:
        """The relative error in the distance of each usable rung, from the step to the next."""
        inputs = self._inputs(noise)
        with np.errstate(all="ignore"):
            sizes = np.abs(inputs)
            errors = (np.spacing(sizes[:-1]) / np.abs(inputs[1:] - inputs[:-1])).min(axis=1)
            if face.high < 1 if face.upper else face.low > 0:  # A cut is itself rounded.
                own = special.ndtr(noise[:, face.axis]) if face.normal else noise[:, face.axis]
                errors = np.maximum(errors, np.spacing(own[:-1]) / np.abs(np.diff(own)))
            stalled = errors == math.inf
            if (
                not face.normal
                and stalled.any()
                and errors[~stalled].max(initial=0) < _ATOM_ROUNDING
            ):
                errors[stalled] = 0.0
            usable = (errors <= _MAX_ROUNDING) & (
                sizes[:-1].max(axis=1) <= _MAX_GROWTH * sizes[:_LEAST_RUNGS].max()
            )
        count = len(usable) if usable.all() else int(usable.argmin())
        return np.asarray(np.fmin(errors[: max(count, _LEAST_RUNGS)], _MAX_ROUNDING))

    def _as_far_as_possible(self, noise: Array) -> Array:
        """The values, shape (lines, rungs, outputs), up to the first rung that fails."""
        lines, stop, dim = noise.shape
        parts, start, end = [], 0, stop
        while start < stop:
            try:
                values = self.evaluate(noise[:, start:end].reshape(-1, dim))
            except es.EvaluationError:
                if end <= _LEAST_RUNGS:
                    raise
                stop = end - 1
            else:
                parts.append(values.reshape(lines, end - start, -1))
                start = end
            end = max((start + stop + 1) // 2, _LEAST_RUNGS)
        return np.concatenate(parts, axis=1)

    def error(self, value: Array) -> Array | float:
        """A bound on the error of all the continuations, in a mean of this value."""
        total: Array | float = 0.0
        for tail in self.tails.values():
            total = total + self._error_of(tail, value)
        return total

    def _error_of(self, tail: Tail, value: Array) -> Array:
        if self.problem.noise.dim == 1:
            return tail.error
        with np.errstate(invalid="ignore"):  # The lines may hold less than the rest of the face.
            return np.fmax(tail.error, tail.share * np.abs(value))

    def warning(self, value: Array, allowed: Array | float) -> str | None:
        """A warning that names the worst face, if the continuations err by more than allowed."""
        if not np.any(self.error(value) > allowed):
            return None
        face, tail = max(
            self.tails.items(),
            key=lambda item: (item[1].divergent, float(self._error_of(item[1], value).max())),
        )
        place = self._name(face)
        if tail.divergent:
            return es.Diagnostic.DIVERGENT.warning(
                f"The mean or integral may be infinite: it seems to diverge {place}, as far as the "
                "function can be evaluated. Change variables there if it is known to be finite."
            )
        return es.Diagnostic.HEAVY_TAIL.warning(
            f"Too much of the integral lies {place}, beyond where the function can be evaluated, "
            "and it follows no steady power law there. Change variables to move that end to 0."
        )

    def _name(self, face: Face) -> str:
        noise = self._lines(face, np.array([2.0**-4, self._reaches[face]]))[0]
        inputs, side = self._inputs(noise), "upper" if face.upper else "lower"
        if not self._has_inputs or inputs.shape != noise.shape:
            return f"towards the {side} end of coordinate {face.axis} of the noise"
        first, last = inputs[:, face.axis].tolist()
        if abs(last) > _LIMIT_RATIO * abs(first):
            last = math.copysign(math.inf, last)
        elif abs(last - first) > _LIMIT_RATIO * abs(last) * 1e-3:
            last = 0.0
        return f"towards x[{face.axis}] = {last:.6g}"

    def describe(self, noise: Array) -> str:
        """One point, shape (dim,), in the user's coordinates."""
        listed = ", ".join(f"{each:.6g}" for each in self._inputs(noise[np.newaxis])[0])
        return f"x = [{listed}]" if self._has_inputs else f"the noise [{listed}]"


@functools.lru_cache(maxsize=16)
def _anchors(normal: tuple[bool, ...]) -> Array:
    """A point, shape (lines, dim), on each line. Every coordinate takes each value once."""
    levels = _ANCHORS[:1] if len(normal) == 1 else _ANCHORS
    generator = Seed(("anchors",)).generator()
    points = generator.permuted(np.tile(levels, (len(normal), 1)), axis=1).T
    points = points + generator.uniform(-0.02, 0.02, points.shape)  # Off the diagonals.
    return np.asarray(np.where(normal, special.ndtri(points), points))

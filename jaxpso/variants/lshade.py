"""L-SHADE: differential evolution that learns its settings, with a shrinking population."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpso.parts import Box, ProblemView, Rng, Score, Swarm, options, select, state, when
from jaxpso.parts.differences import crossover
from jaxpso.parts.kernels import last_at, lookup, materialize, running_count
from jaxpso.parts.method import Context, Feedback, Flag, Method, Proposal

FEWEST = 4  # members


class Trials(NamedTuple):
    x: Array
    weight: Array  # F
    rate: Array  # CR


def crossed(rng: Rng, x: Array, difference: Array, weight: Array, rate: Array, box: Box) -> Trials:
    """x + F difference, crossed with x. A coordinate that leaves the box stops halfway there."""
    mutant = x + weight[:, None] * difference
    mutant = jnp.where(box.clip(mutant) == mutant, mutant, (box.clip(mutant) + x) / 2)
    taken = crossover(rng, (len(x), x.shape[1]), rate[:, None])
    return Trials(jnp.where(taken, mutant, x), weight, rate)


@state
class SuccessHistory:
    """The weights F and crossover rates CR that paid off lately (Tanabe and Fukunaga's SHADE)."""

    weight: Array
    rate: Array

    @classmethod
    def blank(cls) -> Self:
        return cls(weight=jnp.full(6, 0.5, float), rate=jnp.full(6, 0.5, float))

    def draw(self, rng: Rng, n: int) -> tuple[Array, Array]:
        """F from a Cauchy distribution cut to (0, 1], and CR from a normal one.

        An entry whose CR has become 0 gives 0 for good.
        """
        slots, angles, levels = rng.uniform("settings", (3, n))
        slot = jnp.minimum(slots * len(self.weight), len(self.weight) - 1).astype(jnp.int32)
        # float32 is ample for these, and several times cheaper.
        angles, levels = angles.astype(jnp.float32), levels.astype(jnp.float32)
        least = lookup(jnp.arctan(-10 * self.weight.astype(jnp.float32)), slot)
        angle = least + (jnp.pi / 2 - least) * angles
        tangent = jnp.sin(angle) / jnp.cos(angle)  # XLA's tan is not vectorised
        weight = jnp.minimum(jnp.abs(lookup(self.weight, slot) + 0.1 * tangent), 1)
        normal = 2**0.5 * lax.erf_inv(2 * levels - 1)
        rate = jnp.clip(lookup(self.rate, slot) + 0.1 * normal, 0, 1)
        rate = jnp.where(lookup(self.rate, slot) > 0, rate, 0)
        return materialize((weight, rate))

    def learn(self, trials: Trials, fx: Score, parents: Score) -> Self:
        """Replace the oldest entry by the Lehmer means of the draws, weighted by their gains."""
        gain = jnp.nan_to_num(parents.level(parents) - fx.level(parents), posinf=0)
        gain = jnp.where(fx < parents, gain, 0)
        rate = jnp.where(self.rate[0] > 0, trials.rate, 0)
        share = gain / gain.max()

        def pushed(history: Array, drawn: Array) -> Array:
            mean = jnp.nan_to_num((share * drawn**2).sum() / (share * drawn).sum())
            return jnp.where(gain.max() > 0, jnp.append(history[1:], mean), history)

        return replace(
            self, weight=pushed(self.weight, trials.weight), rate=pushed(self.rate, rate)
        )


@state
class Population(Swarm):
    """x and fx are the members, best first, so that those still in use are the leading rows."""

    archive: Array  # of parents that were beaten
    n_archived: Array
    successes: SuccessHistory

    def trials(self, box: Box, size: Any, elite: Any) -> Trials:
        """current-to-pbest/1: x + F (x_e - x) + F (x_a - x_b), where b may be in the archive."""
        rng, x, n = self.rng, self.x, len(self.x)
        counts = jnp.maximum(2, jnp.round(elite * size)), size - 1, size + self.n_archived - 2
        e, a, b = rng.integers("partners", (3, n), jnp.stack(counts)[:, None])
        own = jnp.arange(n, dtype=jnp.int32)
        a += a >= own
        b += b >= jnp.minimum(a, own)
        b += b >= jnp.maximum(a, own)
        archived = lookup(self.archive, jnp.maximum(b - size, 0))
        difference = lookup(x, e) - x + lookup(x, a)
        difference -= select(b < size, lookup(x, jnp.minimum(b, n - 1)), archived)
        return crossed(rng, x, difference, *self.successes.draw(rng, n), box)

    def selected(self, trials: Trials, fx: Score, room: Any) -> Self:
        """A trial replaces a parent that is no better. The archive keeps `room` beaten ones."""
        beats = fx < self.fx
        place = self.n_archived + running_count(beats) - 1
        place = jnp.where(place < room, place, self.rng.integers("evicted", beats.shape, room))
        source = last_at(place, beats, len(self.archive))
        archive = select(source < 0, self.archive, lookup(self.x, jnp.maximum(source, 0)))

        stays = (self.fx < fx) | (fx.f == jnp.inf)
        x, kept = select(stays, (self.x, self.fx), (trials.x, fx))
        order = kept.argsort()
        return replace(
            self,
            x=lookup(x, order),
            fx=kept[order],
            archive=archive,
            n_archived=jnp.minimum(self.n_archived + beats.sum(dtype=jnp.int32), room),
            successes=self.successes.learn(trials, fx, self.fx),
        )

    def population(self, before: Self) -> tuple[Array, Score, Array]:
        return self.x, self.fx, jnp.arange(len(self.x)) < _size(self)


def _size(swarm: Swarm) -> Array:
    """It falls linearly over the budget."""
    return jnp.round(len(swarm.x) + (FEWEST - len(swarm.x)) * swarm.progress).astype(jnp.int32)


class LSHADE(Method):
    """L-SHADE, a differential evolution: for many minima, given some 10,000 D evaluations.

    Tanabe and Fukunaga (2014). Each member x tries x + F (x_e - x) + F (x_a - x_b), crossed with x
    at the rate CR. e is among the best, and b may be a beaten parent from an archive. F and CR are
    drawn around the means of six earlier generations' successes. The population shrinks linearly to
    4 over the budget, so the budget shapes the whole run.

    Args:
        n_particles: The first size of the population. None is 18 D, up to 1800.
        elite: The share of the population from which e is drawn.
    """

    n_particles: int = options.size(None, least=FEWEST)
    elite: float = options.number(0.11, most=1)

    owns_points = True
    counts_stall = False
    archive_share = 2.6  # the room in the archive, over the size of the population

    def swarm_size(self, dim: int) -> int:
        return self.n_particles or min(18 * dim, 1800)

    def prepare(self, swarm: Swarm, problem: ProblemView) -> Population:
        order = swarm.fx.argsort()
        ranked = replace(swarm, x=lookup(swarm.x, order), fx=swarm.fx[order])
        room = round(self.archive_share * len(swarm.x))
        return ranked.without("v", "p", "fp").extend(
            Population,
            archive=jnp.zeros((room, problem.dim), swarm.x.dtype),
            n_archived=jnp.int32(0),
            successes=SuccessHistory.blank(),
        )

    def size(self, swarm: Population) -> Array:
        """The number of members that are still in use."""
        return _size(swarm)

    def propose(self, swarm: Population, context: Context) -> Proposal:
        problem = context.problem
        size = self.size(swarm)
        trials = self._pruned(swarm, size).trials(problem.box, size, self.elite)

        def new_members() -> Array:
            """Random points, led by the best one if that is known."""
            anywhere = problem.start_box.at(swarm.rng.uniform("members", swarm.x.shape))
            is_lead = (jnp.arange(len(anywhere)) == 0) & (swarm.ledger.fg.f < jnp.inf)
            return select(is_lead, swarm.g[None], anywhere)

        x = when(_is_new(swarm, context), lambda _: new_members(), trials.x, cheap=True)
        notes = trials.weight, trials.rate, size
        return Proposal(x, jnp.arange(len(x)) < size, notes, is_sample=True)

    def learn(
        self, swarm: Population, proposal: Proposal, feedback: Feedback, context: Context
    ) -> Population:
        weight, rate, size = proposal.notes
        trials = Trials(proposal.x, weight, rate)
        # The ledger has counted the trials, so a new population has spent nothing else.
        is_new = _is_new(swarm, context, feedback.counted.sum(dtype=jnp.int32))
        swarm = replace(self._pruned(swarm, size), fx=select(is_new, swarm.fx.worst(), swarm.fx))
        swarm = swarm.selected(trials, feedback.scores, self._room(swarm, size))
        return replace(swarm, n_archived=select(is_new, jnp.int32(0), swarm.n_archived))

    def adopt(self, swarm: Population, context: Context) -> Population:
        """The better point joins at the head of the population, and the worst member leaves."""
        x, fx = jax.tree.map(
            lambda new, members: jnp.concatenate([new[None], members[:-1]]),
            (swarm.g, swarm.ledger.fg),
            (swarm.x, swarm.fx),
        )
        return replace(swarm, x=x, fx=fx)

    def is_done(self, swarm: Population, context: Context) -> Flag:
        """All members in use have the same value."""
        best = swarm.fx[0]
        return ~(best < swarm.fx[self.size(swarm) - 1]) & (best.f < jnp.inf)

    def _room(self, swarm: Population, size: Array) -> Array:
        """The places in the archive, for a population of that size."""
        room = jnp.round(self.archive_share * size).astype(jnp.int32)
        return jnp.minimum(room, len(swarm.archive))

    def _pruned(self, swarm: Population, size: Array) -> Population:
        """The state without the archived parents for which there is no more room."""
        return replace(swarm, n_archived=jnp.minimum(swarm.n_archived, self._room(swarm, size)))


def _is_new(swarm: Population, context: Context, just_spent: Any = 0) -> Flag:
    """Whether a recipe has just begun it anew, so that this generation draws its members."""
    return context.is_member and swarm.n_evals == just_spent

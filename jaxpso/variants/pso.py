"""Global-best PSO with an inertia weight."""

from jaxpso.parts import Coefficient, ProblemView, Swarm, Variant, options
from jaxpso.parts.bounds import RULES, BoundRule


class PSO(Variant):
    """Global-best PSO with an inertia weight.

    Shi and Eberhart (1998, 1999). With r1 and r2 drawn for every coordinate,

        v <- w v + c1 r1 (p - x) + c2 r2 (g - x),    x <- x + v.

    All particles move at once, where most reference codes move them in turn. The default bound
    rule is ours: with "clip", a coordinate can stick to a wall for good. At w = 0.9 and
    c = 2, only the speed limit keeps the swarm from exploding.

    Args:
        n_particles: The number of particles, N.
        inertia: The share w of its velocity that a particle keeps. Like c1 and c2, it is a number,
            a (start, end) ramp over the budget, or a function of the share of the budget spent.
        c1, c2: The pulls towards the particle's own best and the swarm's best.
        vmax: The speed limit in box widths, or None.
        bounds: The bound rule, which says what happens to a particle that leaves the box.
    """

    n_particles: int = options.size(40)
    inertia: Coefficient = options.coefficient((0.9, 0.4))
    c1: Coefficient = options.coefficient(2.0)
    c2: Coefficient = options.coefficient(2.0)
    vmax: float | None = options.speed_limit(0.5)
    bounds: BoundRule = options.part("reflect", RULES)

    def generation(self, swarm: Swarm, problem: ProblemView) -> Swarm:
        v = swarm.velocity(self.inertia, self.c1, self.c2, guide=swarm.g)
        return swarm.move(problem, v, self.vmax, self.bounds)

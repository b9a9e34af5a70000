"""The state of `auto`. Stored results and checkpoints hold its fields by name."""

from jax import Array

from jaxpso._core.score import Score
from jaxpso._core.swarm import Swarm
from jaxpso._util.trees import PyTree, pytree_dataclass
from jaxpso.local.sqp import Descent
from jaxpso.variants.auto.audit import Audit
from jaxpso.variants.auto.cma import Gaussian
from jaxpso.variants.auto.multistart import Multistart
from jaxpso.variants.auto.shade import SuccessHistory


@pytree_dataclass
class AutoState(Swarm):
    """p and fp belong to L-SHADE, best first, and v is each particle's last successful step."""

    cloud: Gaussian  # CMA-ES's distribution
    f_flight: Score  # the best since CMA-ES last restarted
    idle: Array  # generations since that improved
    successes: SuccessHistory
    differing: Array  # in the L-SHADE phase
    phase_start: Array  # in evaluations
    phase_end: Array  # 0 until the phase has begun

    # Revision 1 had none of these; see driver/store/migrations.py.
    descent: Descent | None = None
    multistart: Multistart | None = None
    audit: Audit | None = None  # for a noisy problem, in place of the other two

    def answer(self) -> tuple[PyTree, Score]:
        return super().answer() if self.audit is None else self.audit.answer(self.ledger)

"""`crowd`: many copies of one method, each of which restarts by the method's own rule."""

from dataclasses import replace
from typing import Any

from jaxpso.parts import ProblemView, Variant, options, select
from jaxpso.parts.method import Method
from jaxpso.recipes.combinator import Combinator, CombinatorState
from jaxpso.recipes.copies import Copies
from jaxpso.recipes.leaves import MethodLeaf
from jaxpso.recipes.node import Account, Node, Scope


def crowd(method: Any, copies: int, *, follows: float = 0.0) -> Variant:
    """A variant in which copies of a method run side by side, with their gradients in one batch.

    The first copy begins at the best point, and the others anywhere. In `packed`, as many copies
    take part in a generation as there are rows for.

    Args:
        method: A method such as `sqp`, which goes on by itself when an attempt has ended.
        copies: The number of copies.
        follows: For `sqp` and `levenberg`, the share of the copies that draw new starts around
            the best point of the whole run. The others draw them around their own best points.
    """
    return Crowd(members=(method,), copies=copies, follows=follows)


class Crowd(Combinator):
    """The combinator that `crowd` makes. As a node it stands for one copy."""

    copies: int = options.size(1)
    follows: float = options.option(0.0, options.number(0.0, most=1).metadata["check"], static=True)

    def check(self) -> None:
        if not isinstance(method := self.members[0], Method):
            raise TypeError(f"a crowd needs a method such as sqp, got {method.name}; use restarts")

    def node(self, problem: ProblemView) -> Node:
        return Copies(self, self.copies)

    def swarm_size(self, dim: int) -> int:
        return self.copies * super().swarm_size(dim)

    def resized(self, n_particles: int) -> Variant:
        return super().resized(n_particles // self.copies)

    def schedule(
        self, before: CombinatorState, state: CombinatorState, scope: Scope, scopes: list[Scope]
    ) -> CombinatorState:
        if not self.follows:
            return state
        run = scope.context.run
        # The followers are spread among the others, as the last copies often wait for rows.
        is_follower = (scope.context.copy * self.follows) % 1 < self.follows
        is_behind = run.fg < state.account.score
        turns_to_leader = self.member_is_done(state, scopes) & is_follower & is_behind
        leader = Account(x=run.g, score=run.fg, n_evals=state.account.n_evals)
        leaf = MethodLeaf(self.members[0])  # type: ignore[arg-type]
        restarted = state.with_member(0, leaf.restart(state.members[0], leader, scopes[0]))
        return select(turns_to_leader, replace(restarted, account=leader), state)

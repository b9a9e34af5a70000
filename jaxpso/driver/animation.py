"""`animate`: a film of one swarm on a function of two coordinates."""

from typing import Any

import jax
import numpy as np

from jaxpso._core.problem import Problem
from jaxpso._core.random import as_threefry
from jaxpso._evaluate.evaluation import row_keys
from jaxpso._evaluate.evaluator import evaluate_points
from jaxpso._evaluate.traced import trace_objective
from jaxpso._util import checks
from jaxpso.driver.run import run
from jaxpso.variants import resolve


def animate(
    variant: Any,
    problem: Problem,
    key: Any = 0,
    *,
    max_evals: int = 2000,
    frames: int = 50,
    resolution: int = 100,
) -> Any:
    """Make one run, and return a Matplotlib animation of its particles over the landscape.

    Keep it with `.save("swarm.gif")`, or show it in a notebook with `HTML(animation.to_jshtml())`.
    It needs the `study` extra.

    Args:
        variant: A variant or its name.
        problem: A Problem with two coordinates. Its infeasible parts are left white.
        key: As in `run`.
        max_evals: The budget of the run.
        frames: The number of pictures, evenly spaced over the budget.
        resolution: The points along each side of the landscape, which costs its square in
            evaluations.
    """
    if not isinstance(problem, Problem) or problem.dim != 2:
        raise ValueError(f"animate needs a Problem with two coordinates, got {problem!r}")
    if problem.n_objectives > 1:
        raise ValueError(
            "animate draws the landscape of one objective; use result.plot() for a front"
        )
    figures = checks.import_extra("matplotlib.figure", "study")
    films = checks.import_extra("matplotlib.animation", "study")
    variant, frames = resolve(variant), checks.whole("frames", frames, 2)
    grid, heights = _landscape(problem, checks.whole("resolution", resolution, 2))
    result = run(variant, problem, key, 1, max_evals=max_evals, n_records=frames, record=_seen)
    history = jax.tree.map(lambda leaf: np.asarray(leaf[0]), result.history)

    figure = figures.Figure((4.4, 4.4), dpi=80, layout="constrained")
    ax = figure.add_subplot(xlabel="first coordinate", ylabel="second coordinate")
    ax.contourf(*grid, heights, levels=np.linspace(0, 1, 16), cmap="Blues_r")
    particles = ax.scatter([], [], s=18, color="tab:orange", edgecolors="black", linewidths=0.4)
    best = ax.scatter([], [], s=160, marker="*", color="tab:red", edgecolors="white")
    ax.set(xlim=grid[0, 0, [0, -1]], ylim=grid[1, [0, -1], 0])

    def draw(frame: int) -> None:
        particles.set_offsets(history.recorded[0][frame])
        best.set_offsets(history.recorded[1][frame])
        spent, value = history.evals[frame], history.best_f[frame]
        ax.set_title(f"{variant.name}: {value:.4g} after {spent:,} evaluations", fontsize=11)

    draw(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the axes would move with the title
    return films.FuncAnimation(figure, draw, frames, interval=150)


def _seen(state: Any) -> Any:
    return state.x, state.g


def _landscape(problem: Problem, resolution: int) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and the share of it that lies lower than each point, which suits any scale of f."""
    box: Any = problem.search_box(np)
    lower, upper = box.at(0.0), box.at(1.0)
    grid = np.array(np.meshgrid(*np.linspace(lower, upper, resolution).T))
    points = problem.rounded(grid.reshape(2, -1).T, np)
    keys = row_keys(as_threefry(checks.as_key(0)), len(points)) if problem.noisy else None
    found = evaluate_points(trace_objective(problem), points, keys)
    f = found.f
    is_shown = np.isfinite(f) & (found.constraints[:, 0] == 0)
    shares = np.searchsorted(np.sort(f[is_shown]), f) / max(is_shown.sum(), 1)
    return grid, np.ma.array(shares, mask=~is_shown).reshape(grid.shape[1:])

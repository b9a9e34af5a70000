"""What earlier releases stored, as this one reads it. It is upgraded once, on reading."""

from jaxpso.store.migrations.calls import of_calls
from jaxpso.store.migrations.checkpoints import EarlierJournal, read_orbax_step, steps_of_format_1
from jaxpso.store.migrations.headers import of_checkpoint_settings, of_parts, of_search
from jaxpso.store.migrations.pickles import register_earlier_modules
from jaxpso.store.migrations.settings import (
    LATER_MODES,
    REVISED,
    StoredWorkMismatch,
    at_revision,
    earlier_problem,
    earlier_space,
    in_either_form,
    of_variant,
)
from jaxpso.store.migrations.states import EARLIER_STATES, is_taken_up, of_outline, of_runs

__all__ = [
    "EARLIER_STATES",
    "LATER_MODES",
    "REVISED",
    "EarlierJournal",
    "StoredWorkMismatch",
    "at_revision",
    "earlier_problem",
    "earlier_space",
    "in_either_form",
    "is_taken_up",
    "of_calls",
    "of_checkpoint_settings",
    "of_outline",
    "of_parts",
    "of_runs",
    "of_search",
    "of_variant",
    "read_orbax_step",
    "register_earlier_modules",
    "steps_of_format_1",
]

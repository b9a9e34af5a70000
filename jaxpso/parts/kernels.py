"""Array operations in the form that suits each platform's compiler."""

from jaxpso._util.kernels import *  # noqa: F403

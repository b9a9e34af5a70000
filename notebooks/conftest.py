"""Under pytest the notebooks run small, and keep their programs out of the user's cache."""

import os
import tempfile

_CACHE = tempfile.TemporaryDirectory()
os.environ["JAXPSO_CACHE"] = _CACHE.name
os.environ["JAXPSO_SMALL"] = "1"

"""`sinoflow.pipeline` under the short name that release 0.1.0 gave it.

Nothing in sinoflow imports this module, so a user's own `pipeline` may hide it.
"""

from pkgutil import extend_path

from sinoflow.pipeline import __all__ as __all__
from sinoflow.pipeline import __getattr__ as __getattr__

# A user's folder pipeline/ without an __init__.py cannot hide a module, so this one leads to it.
__path__ = extend_path([], "pipeline")

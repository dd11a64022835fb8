"""`sinoflow.pipeline` under the short name that release 0.1.0 gave it.

Nothing in sinoflow imports this module, so a user's own `pipeline` may hide it.
"""

from pkgutil import extend_path

from sinoflow.pipeline import __all__ as __all__
from sinoflow.pipeline import __getattr__ as __getattr__

# Python prefers this module to a user's folder pipeline/ that has no __init__.py. With this path,
# the modules in that folder can still be imported.
__path__ = extend_path([], "pipeline")

"""`sinoflow.flows` under the short name that release 0.1.0 gave it.

Nothing in sinoflow imports this module, so a user's own `flows` may hide it.
"""

from pkgutil import extend_path

from sinoflow.flows import __all__ as __all__
from sinoflow.flows import __getattr__ as __getattr__

# Python prefers this module to a user's folder flows/ that has no __init__.py. With this path,
# the modules in that folder can still be imported.
__path__ = extend_path([], "flows")

if __name__ == "__main__":
    from sinoflow.flows.cli.main import main

    main()

"""Learn the spatial dependence in data too large for memory.

The public interface is the names in ``gmrfdask.__all__``. The subpackages are private.
"""

import lazy_loader as _lazy

__version__ = "0.1.0"

# The names are listed in __init__.pyi and imported on first use, so that --help answers at once.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

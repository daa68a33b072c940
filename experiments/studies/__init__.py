"""Other names for the modules of ``risa_torch.sweep``, under which users' methods may import them."""

import sys

from risa_torch.sweep import cells, config, methods, store, summary
from risa_torch.sweep.designs import credit

for _module in (cells, config, credit, methods, store, summary):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module

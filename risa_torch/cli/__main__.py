"""``python -m risa_torch.cli`` is ``risa``."""

import sys

from risa_torch.cli import main

sys.exit(main())

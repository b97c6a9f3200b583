"""`python -m jaxest` is the command `jaxest`."""

import sys

from .cli import main

sys.exit(main())

import sys

from jaxuq.cli import main

sys.exit(main())

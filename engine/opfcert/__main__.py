import sys

from opfcert.cli import main

sys.exit(main())

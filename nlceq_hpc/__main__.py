import sys

from nlceq_hpc.cli.main import main

sys.exit(main())

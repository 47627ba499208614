"""Keep a file open until standard input ends. Usage: python hold_open.py FILE"""

import sys
from pathlib import Path

with Path(sys.argv[1]).open("rb"):
    print("open", flush=True)
    sys.stdin.read()

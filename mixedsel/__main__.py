"""python -m mixedsel"""

from .cli import main

raise SystemExit(main())

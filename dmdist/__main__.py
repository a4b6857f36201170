"""python -m dmdist"""

from dmdist.cli import main

main()

"""Runs the stress search. `devtools/stress/search.py` describes it."""

from devtools.stress.search import main

if __name__ == "__main__":
    main()

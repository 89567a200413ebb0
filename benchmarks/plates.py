"""Short for ``run.py plates``."""

import run

if __name__ == "__main__":
    run.main("plates")

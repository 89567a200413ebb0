"""Short for ``run.py reading``."""

import run

if __name__ == "__main__":
    run.main("reading")

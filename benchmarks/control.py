"""Short for ``run.py control``."""

import run

if __name__ == "__main__":
    run.main("control")

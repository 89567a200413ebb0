"""Short for ``run.py robustness``."""

import run

if __name__ == "__main__":
    run.main("robustness")

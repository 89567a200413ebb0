"""Short for ``run.py accuracy``."""

import run

if __name__ == "__main__":
    run.main("accuracy")

"""Short for ``run.py whole_call``."""

import run

if __name__ == "__main__":
    run.main("whole_call")

"""``python -m xmfactor`` is the ``xmfactor`` command."""

from xmfactor.cli import program

if __name__ == "__main__":
    program()

"""Entry point of `python -m risbc_torch`."""

from risbc_torch.cli.main import main

if __name__ == "__main__":
    main()

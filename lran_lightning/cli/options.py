"""Arguments that the commands on a trained model share."""

import argparse


def model_parser(command: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"lran {command}", description=description)
    parser.add_argument("run", metavar="RUN", help="a run folder or a model file")
    parser.add_argument(
        "--allow",
        action="append",
        default=[],
        metavar="MODULE",
        help="a module that may be imported for your own components",
    )
    return parser


def add_reencoding(parser: argparse.ArgumentParser) -> None:
    def interval(text: str) -> int | str:
        return text if text == "auto" else int(text)

    parser.add_argument(
        "--reencode_every",
        "--reencode-every",
        type=interval,
        metavar="K",
        help="decode and encode again every K steps; auto takes the K chosen on validation data",
    )

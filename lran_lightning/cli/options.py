"""Arguments that the commands on a trained model share."""

import argparse
from typing import Any

from ..errors import LRANError
from ..model.koopman import KoopmanModel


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


def add_parameters(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--parameters",
        nargs="+",
        metavar="VALUE",
        help="for a model with parameters: their values, as 60 or as Re=60",
    )


def member_at(model: KoopmanModel, words: list[str] | None, stated: Any = None) -> KoopmanModel:
    """The model at the parameters on the command line, or else at those that a file `stated`."""
    if words is None and not model.parameter_names:
        return model
    if words is None and stated is None:
        raise LRANError(
            f"The model depends on {', '.join(model.parameter_names)}. Give --parameters."
        )
    if words is not None:
        pairs = [word.rpartition("=") for word in words]
        try:
            stated = [float(value) for _, _, value in pairs]
        except ValueError:
            raise LRANError(
                f"--parameters is {' '.join(words)}. Give numbers, as in Re=60."
            ) from None
        if any(name for name, _, _ in pairs):
            stated = {name: value for (name, _, _), value in zip(pairs, stated, strict=True)}
    return model.at(stated)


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

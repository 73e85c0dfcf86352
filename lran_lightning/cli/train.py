"""`lran train`, built on LightningCLI."""

import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

import lran_lightning

from ..component import describe
from ..errors import Interrupted, LRANError
from ..plugins import GROUPS, MOVED, registered, resolve
from ..run.conduct import dynamics_of, is_first_rank, quiet_lightning, run, trainer_defaults
from ..run.folder import RunFolder
from ..training.checkpoints import plain_optimizer
from ..training.datamodule import TrajectoryDataModule
from ..training.module import LRANModule
from .recipes import expand, model_option

DEFAULT_PARTS = {
    "encoder": "MLPEncoder",
    "decoder": "MLPDecoder",
    "loss": "LRANLoss",
    "optimizer": "SOAP",
    "schedule": "CosineSchedule",
}
# The classes that an option such as --model.decoder.degree means. Otherwise a preset chooses.
SMALL = {"encoder": "ProjectedEncoder", "decoder": "SnapshotDecoder", "schedule": "CosineSchedule"}
SMALL |= {"loss": "FreeRunLoss", "optimizer": "GaussNewton", "windows": "GrowingWindows"}
PRESET_PARTS = {
    "normal_form": SMALL | {"operator": "NormalFormOperator"},
    "nonlinear": SMALL | {"operator": "NonlinearOperator"},
    "stochastic": SMALL | {"loss": "LikelihoodLoss", "optimizer": "SOAP"},
}
# jsonargparse lists every alternative of a union type that a value failed to be.
BOILERPLATE = re.compile(
    r"Does not validate|Subtypes:|Errors:|Given value|See lran|Subclass types"
    r"|a (class path|dict with)"
    r"|Expected a <class 'NoneType'>|Expected a list|Not a valid subclass of Callback"
)


def _causes(message: str) -> str:
    message = re.sub(r"Expected a path but .* invalid", "", message)
    message = re.sub(
        r"Expected a dot import path string", "No class of this kind is named", message
    )
    lines = (line.strip(" -") for line in message.splitlines())
    return " ".join(dict.fromkeys(x[:300] for x in lines if x and not BOILERPLATE.match(x)))


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """One message, without the pages of usage."""
        raise LRANError(f"{_causes(message)}\nSee lran train --help, or --print_config.")


def _latest(callbacks: Any) -> Any:
    """Naming one of our callbacks again replaces it, as with any other option."""
    if not isinstance(callbacks, list):
        return callbacks
    paths = [callback.class_path for callback in callbacks]
    return [
        callbacks[i]
        for i, path in enumerate(paths)
        if not (path.startswith("lran_lightning.") and path in paths[i + 1 :])
    ]


class _CLI(LightningCLI):
    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = _Parser(
            prog="lran train",
            usage="lran train [FILE] [--config RECIPE] [--out FOLDER] [--resume] [--OPTION VALUE]",
            description="Train a model. For the options of a data file, see lran inspect --help.",
        )
        parser.add_argument(
            "-c", "--config", action="config", help="A YAML file or a recipe's name."
        )
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--out", type=str | None, help="The run folder; by default in runs/.")
        parser.add_argument("--resume", action="store_true", help="Continue the run in --out.")

    def before_instantiate_classes(self) -> None:
        operator = self.config.model.operator
        # An option such as --model.operator.continuous, with no class named, selects the base.
        if operator is not None and operator.class_path == "lran_lightning.Operator":
            operator.class_path = "lran_lightning.DenseOperator"
        self.config.trainer.callbacks = _latest(self.config.trainer.callbacks)

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        """Only its options: the run adds its callbacks to them."""
        return dict(vars(self.config_init.trainer))


def _config_text(complete: str, trainer: Any, module: LRANModule) -> str:
    """The config, with what was chosen from the data, and without the folder."""
    config = yaml.safe_load(complete)
    data = config["data"]["init_args"]
    for name, value in (trainer.datamodule._inferred() | module.data.chosen).items():
        if name in data:
            data[name] = describe(value)
    model = config["model"]
    if (
        module.dynamics != "linear" or module.stochastic
    ):  # Named in the config, these would bind a search.
        given = module.constraints(trainer.datamodule)
        sizes = {"latent_dim": module.latent_dim, "delays": data.get("delays")}
        model["chosen_sizes"] = {k: v for k, v in sizes.items() if v and getattr(given, k) is None}
    model["latent_dim"], config["out"], config["resume"] = module.latent_dim, None, False
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def _import_classes() -> None:
    """A class that is imported can be named without its module."""
    for name in lran_lightning.__all__:
        getattr(lran_lightning, name)
    for module in MOVED:
        sys.modules.setdefault(module, lran_lightning)
    for group in GROUPS:
        for name, path in registered(group).items():
            try:
                resolve(path, object)
            except Exception as error:  # One broken plugin must not stop every run.
                print(f"The plugin {name} is left out: {error}", file=sys.stderr)


@contextmanager
def _lightning_refusals() -> Iterator[None]:
    """Lightning's complaints about settings are bad input, and need no traceback."""
    try:
        yield
    except MisconfigurationException as error:
        raise LRANError(str(error)) from None
    except RuntimeError as error:
        if twice := re.search(r"more than one stateful callback of type `\w+`", str(error)):
            raise LRANError(f"There is {twice[0]}. Remove one.") from None
        if str(error).startswith("Early stopping conditioned on"):
            raise LRANError(str(error)) from None
        raise


def main(argv: list[str]) -> None:
    """Train as the arguments say."""
    arguments, name = expand(argv)
    dynamics = dynamics_of(
        *(model_option(arguments, key) for key in ("dynamics", "pretrained", "stochastic"))
    )
    parts = DEFAULT_PARTS
    if dynamics in PRESET_PARTS:
        named = {word.split(".")[1] for word in arguments if re.match(r"--model\.\w+\.", word)}
        parts = {part: kind for part, kind in PRESET_PARTS[dynamics].items() if part in named}
    # As arguments, not parser defaults, whose init_args would carry over to another class.
    arguments[:0] = [f"--model.{k}=lran_lightning.{v}" for k, v in parts.items()]
    _import_classes()
    defaults = trainer_defaults(dynamics) | {"devices": int(os.environ.get("LOCAL_WORLD_SIZE", 1))}
    command_line, sys.argv = sys.argv, sys.argv[:1]  # LightningCLI warns when it sees both.
    with quiet_lightning(), _lightning_refusals():
        try:
            cli = _CLI(
                LRANModule,
                TrajectoryDataModule,
                save_config_callback=None,
                trainer_defaults=defaults,
                seed_everything_default=0,
                subclass_mode_data=True,
                args=arguments,
                run=False,
                auto_configure_optimizers=False,
            )
        except LRANError:
            raise
        except ValueError as error:
            raise LRANError(_causes(str(error))) from None
        finally:
            sys.argv = command_line
        config = cli.config
        if config.resume and config.out is None:
            raise LRANError("--resume needs the run's folder. Give it with --out.")
        path, board = config.out or Path("runs", name), config.trainer.logger in (None, True)
        folder = RunFolder(path, config.resume, config.out is None, board)
        complete = cli.parser.dump(config, skip_unset=False, skip_validation=True)
        folder.config = partial(_config_text, complete)
        options: Any = cli.trainer
        if config.model.optimizer is not None and "spawn" in str(options["strategy"]):
            # The parser's own callable cannot be sent to another process.
            cli.model.parts["optimizer"] = plain_optimizer(cli.model.make_optimizer)
        try:
            run(options, cli.model, cli.datamodule, folder, True)
        except Interrupted as stop:
            if not is_first_rank():  # Failing here would get the first rank killed.
                return
            resume = f"lran train --resume --out {shlex.quote(str(stop.folder))}"
            print(f"{stop}\nTo continue: {resume}", file=sys.stderr)
            sys.exit(stop.exit_code)
    if cli.model.diverged and is_first_rank():
        raise LRANError("Training diverged; see the note above.")

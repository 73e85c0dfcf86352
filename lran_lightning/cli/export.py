"""`lran export`."""

from ..model.export import export_onnx
from ..model.storage import load
from .options import add_parameters, add_reencoding, member_at, model_parser


def main(argv: list[str]) -> None:
    parser = model_parser("export", "Write a forecast of fixed length as ONNX, for any batch size.")
    parser.add_argument("--output", required=True, metavar="FILE", help="such as model.onnx")
    parser.add_argument(
        "--steps", type=int, metavar="N", help="steps to forecast; by default the training horizon"
    )
    parser.add_argument(
        "--float64", action="store_true", help="take and return float64, as a large offset needs"
    )
    add_parameters(parser)
    add_reencoding(parser)
    arguments = parser.parse_args(argv)
    model = member_at(load(arguments.run, allow=arguments.allow), arguments.parameters)
    steps = model.settings.get("horizon", 10) if arguments.steps is None else arguments.steps
    signature = export_onnx(
        model, arguments.output, steps, arguments.reencode_every, arguments.float64
    )
    print(f"Wrote {arguments.output}: {signature}.")

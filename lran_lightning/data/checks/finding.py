"""What a check has to say."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """Something in the data that the user must hear before trusting a model.

    Attributes:
        kind: "feedback", "lead_in", "excitation", "spikes" or "sweep".
        text: What was found and what was done about it, in whole sentences.
    """

    kind: str
    text: str

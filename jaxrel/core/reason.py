"""Why a result is NaN inside `jit`, `grad` or `vmap`, where nothing can raise or warn."""

import enum


class Reason(enum.IntFlag):
    """The meaning of `result.reason`, which is a whole number. Several reasons may be added up.

    Return `result.reason` beside the value, with `has_aux` under `grad`. Outside the
    transformation, `Reason(int(reason)).text` says what to do.

    >>> import jaxrel as jr
    >>> print(jr.Reason(8).text)
    Too few samples failed. Ask for more, or use a method for rare events.
    """

    NONE = 0
    NO_DESIGN_POINT = 1
    NEARER_FAILURE = 2
    TOO_MANY_POINTS = 4
    FEW_FAILURES = 8
    UNDEFINED = 16
    TOO_CURVED = 32
    FEW_NEAR_THE_LIMIT = 64
    JUMP = 128

    @property
    def text(self) -> str:
        return " ".join(_TEXTS[reason] for reason in self) or "There is no reason for doubt."


_TEXTS = {
    Reason.NO_DESIGN_POINT: "No design point was found. Check the signs and units of g.",
    Reason.NEARER_FAILURE: (
        "The design points do not account for a failure that was seen, as where g has a corner or "
        "a jump inside a loop. Use monte_carlo, or run this outside the transformation."
    ),
    Reason.TOO_MANY_POINTS: (
        "There are more design points than can be kept. Use estimate, or run this outside the "
        "transformation."
    ),
    Reason.FEW_FAILURES: "Too few samples failed. Ask for more, or use a method for rare events.",
    Reason.UNDEFINED: "The model gives NaN at the median inputs. Check them and their units.",
    Reason.TOO_CURVED: "The limit state curves too strongly for SORM. Use estimate.",
    Reason.FEW_NEAR_THE_LIMIT: (
        "Too few samples lie near the limit state for a derivative. Ask for more."
    ),
    Reason.JUMP: (
        "g has a jump that cannot be differentiated, as from `floor` or inside a loop. Write it "
        "with `where` outside any loop, or take differences of pf."
    ),
}

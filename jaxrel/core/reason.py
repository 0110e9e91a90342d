"""Why a result is NaN inside `jit`, `grad` or `vmap`, where errors and warnings are impossible."""

import enum


class Reason(enum.IntFlag):
    """The reason why a result is NaN inside `jit`, `grad` or `vmap`.

    Inside these JAX transformations an analysis cannot raise an error or give a warning. It sets
    the whole number `result.reason` instead. If several reasons apply, their numbers are added.

    Return `result.reason` together with the value that you need (use `has_aux` with `grad`).
    Outside the transformation, `Reason(int(reason)).text` says what to do.

    Attributes:
        NONE: No problem was found.
        NO_DESIGN_POINT: The search found no design point.
        NEARER_FAILURE: A failure was seen that the design points do not account for.
        TOO_MANY_POINTS: There are more design points than can be kept.
        FEW_FAILURES: Too few samples failed.
        UNDEFINED: The model gives NaN at the median inputs, or for most of the failures.
        TOO_CURVED: The limit state is too strongly curved for SORM.
        FEW_NEAR_THE_LIMIT: Too few samples lie near the limit state to estimate a derivative.
        JUMP: The limit state function has a jump that cannot be differentiated.
        BAD_INPUT: An input has a value that a plain call would refuse.

    Examples:
        >>> import jaxrel as jr
        >>> print(jr.Reason(8).text)
        Too few samples failed. Use more samples, or a method for rare events.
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
    BAD_INPUT = 256

    @property
    def text(self) -> str:
        """An explanation of each reason, with what to do about it."""
        return " ".join(_TEXTS[reason] for reason in self) or "No problem was found."


_TEXTS = {
    Reason.NO_DESIGN_POINT: (
        "No design point was found. Check the signs and units in the limit state function g."
    ),
    Reason.NEARER_FAILURE: (
        "A failure was seen that the design points do not account for. This can happen if the "
        "limit state function g has a corner or a jump inside a loop. Use monte_carlo, or run the "
        "analysis outside jit, grad and vmap."
    ),
    Reason.TOO_MANY_POINTS: (
        "There are more design points than can be kept. Use estimate, or run the analysis outside "
        "jit, grad and vmap."
    ),
    Reason.FEW_FAILURES: "Too few samples failed. Use more samples, or a method for rare events.",
    Reason.UNDEFINED: (
        "The model gives NaN at the median inputs, or for most failures. Check the inputs and "
        "their units."
    ),
    Reason.TOO_CURVED: "The limit state curves too strongly for SORM. Use estimate instead.",
    Reason.FEW_NEAR_THE_LIMIT: (
        "Too few samples lie near the limit state to estimate a derivative. Use more samples."
    ),
    Reason.JUMP: (
        "The limit state function g has a jump that cannot be differentiated, such as one from "
        "`floor` or one inside a loop. Write the jump with `where` outside any loop, or use "
        "finite differences of pf."
    ),
    Reason.BAD_INPUT: (
        "An input has a value that is not allowed. Run the analysis outside jit, grad and vmap to "
        "see which."
    ),
}

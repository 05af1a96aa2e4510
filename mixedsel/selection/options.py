"""The options of a selection, checked."""

from dataclasses import dataclass

from ..checks import check_count, check_flags, check_number
from ..core.relaxation import SOLVERS, Penalty
from ..criteria import CRITERIA, Rules
from ..errors import OptionError, check_choice


@dataclass(frozen=True)
class SelectionOptions:
    """Everything that decides which model is chosen; see `MixedModel.select`."""

    penalty: Penalty
    rules: Rules
    criterion: str
    solver: str
    etas: tuple[float, ...] | None
    lams: tuple[float, ...] | None
    polish: bool
    resample_by: str | None
    fdr: float | None = None

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, CRITERIA)
        check_choice("solver", self.solver, SOLVERS)
        if self.fdr is not None and not 0 < check_number("fdr", self.fdr) < 1:
            raise OptionError(f"fdr must lie between 0 and 1, as 0.05 for 5%, not {self.fdr!r}.")
        rules = self.rules
        check_flags(
            polish=self.polish,
            keep_noise=rules.keep_noise,
            select_intercepts=rules.select_intercepts,
            marginality=rules.marginality,
            random_needs_fixed=rules.random_needs_fixed,
        )
        for option, cap in (("max_fixed", rules.max_fixed), ("max_random", rules.max_random)):
            if cap is not None:
                check_count(option, cap)

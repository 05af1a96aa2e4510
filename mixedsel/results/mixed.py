"""The results of an unpenalised fit."""

import os
from pathlib import Path
from typing import Any

from ..checks import check_flags
from ..display import Summary, page, report
from ..errors import FileError, OptionError
from ..selection import Selection
from ..storage import pickled_fit, save_fit, unpickled_fit
from .elsewhere import WithPeers
from .figures import WithPlots
from .reporting import check_parts, effect_parts, study_parts


class MixedResults(WithPlots, WithPeers):
    """A fitted mixed model, from `MixedModel.fit` or `mixedsel.load`.

    Everything is in the data's units. Anything beyond the estimates is worked out on first use.
    """

    _selection: Selection | None = None

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit, its criteria, the fixed and random effects, and anything amiss.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.

        Returns
        -------
        Summary
            It prints as text, and has `as_text`, `as_html` and `as_latex`.
        """
        notes = report.aliased_notes(self.aliased)
        return report.summarise(
            self._fit, self._tests(alpha), alpha, report.kind(self._spec), None, notes
        )

    def _selection_parts(self) -> list[str]:
        return []

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the summary, the selection, effects and checks.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        """
        if not isinstance(path, str | os.PathLike):
            raise OptionError(f"report needs the name of a file, not {path!r}.")
        sections = [
            ("Model", [self.summary().as_html()]),
            ("Selection", self._selection_parts()),
            ("Effects", [*effect_parts(self), *study_parts(self)]),
            ("Checks", list(check_parts(self))),
        ]
        text = page(f"A mixed model of {self._spec.formula.response.name}", sections)
        try:
            Path(path).write_text(text, encoding="utf-8")
        except OSError as error:
            raise FileError(f"Cannot write {os.fspath(path)!r}: {error.strerror}.") from error

    def save(self, path: str | os.PathLike[str], include_data: bool = False) -> None:
        """Write the results to a file that `mixedsel.load` reads. It holds no pickle.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        include_data : bool, default False
            Whether to save the training rows too, which residuals, refits and some plots need.
        """
        check_flags(include_data=include_data)
        if include_data:
            self._design("include_data")
        save_fit(path, self._fit, self._selection, include_data)

    def __getstate__(self) -> dict[str, Any]:
        return {**pickled_fit(self._fit, self._selection), "model_class": self._model_class}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fit, self._selection = unpickled_fit(state)
        MixedResults.__init__(self, fit, state["model_class"])

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"

"""The same model in other packages."""

from typing import Any

from ..design import Spec
from .estimates import WithEstimates


class WithPeers(WithEstimates):
    def _rows_spec(self) -> Spec:
        """The model for whose terms the fitted rows are complete."""
        return self._spec

    @property
    def r_call(self) -> str:
        """One line of R that fits this model to the same table, which it calls `data`.

        It uses lme4, nlme, glmmTMB, ordinal or metafor. R's `logLik` then gives `llf`, but for the
        lognormal family, where it gives that of log y. A model that no such line can fit raises a
        `ModelError` that says why.
        """
        from ..peers import r_call

        spec = self._rows_spec()
        return r_call(self._spec, self._estimates, spec, lambda: self._design("r_call"))

    def to_statsmodels(self, **options: Any) -> Any:
        """The same model, fitted to the same rows by statsmodels' MixedLM.

        MixedLM gets this model's columns as arrays, with any offset taken off the response. It
        starts from its own values, and from these estimates only if it then stops short.

        Parameters
        ----------
        **options : dict
            Options of `MixedLM.fit`, such as `method`. With any of them, it is called just once.

        Returns
        -------
        MixedLMResults
            Its `fe_params` have the names of `params`.

        Raises
        ------
        ModelError
            If MixedLM has no such model, as with a family, weights or a noise model.

        Examples
        --------
        >>> import mixedsel
        >>> data = mixedsel.datasets.load("sleepstudy")
        >>> results = mixedsel.from_formula("Reaction ~ Days + (Days | Subject)", data)
        >>> bool(abs(results.to_statsmodels().llf - results.llf) < 1e-3)
        True
        """
        from ..peers import to_mixedlm

        return to_mixedlm(self._design("to_statsmodels"), self._estimates, options)

"""The methods of a fit that draw."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from hdreg.analysis import figures
from hdreg.estimation.estimation import Estimation
from hdreg.results import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlotMethods:
    """The methods of a fit that plot. Each draws on `ax` or a new figure, and returns the Axes."""

    _est: Estimation

    def plot_coefficients(
        self, terms: Any = None, *, top: int = 10, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """A plot of coefficients with their intervals.

        Parameters
        ----------
        terms
            Formula text or a list of columns; by default the unpenalized ones and the `top`.
        top
            How many of the largest penalized coefficients to add.
        alpha
            Intervals have the level 1 - `alpha`.
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> ax = res.plot_coefficients(top=3)
        """
        return figures.coefficients(self._est, terms, top, alpha, ax)

    def iplot(
        self, terms: Any = None, *, alpha: float = 0.05, joint: bool = True, ax: Axes | None = None
    ) -> Axes:
        """A plot of an event study, by fixest's name: coefficients in time order.

        Parameters
        ----------
        terms
            Formula text or a list of columns; by default the one unpenalized factor whose levels
            are numbers.
        alpha
            Intervals have the level 1 - `alpha`.
        joint
            Whether to draw the band that covers them all at once.
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> df = simulate.treatment(n=100, q=200, effect=2, seed=0)
        >>> res = hdols("y ~ unpen(C(time))", df.assign(time=df.index % 5 - 1))
        >>> ax = res.iplot()
        """
        return panels.event_study(self._est, terms, alpha, joint, ax)

    def plot_loo(self, *, ax: Axes | None = None) -> Axes:
        """A plot of the leave-one-out (LOO) residuals against the LOO predictions.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> ax = res.plot_loo()
        """
        return figures.loo(self._est, ax)

    def plot_qq(self, *, ax: Axes | None = None) -> Axes:
        """A plot of the standardized leave-one-out residuals against normal quantiles.

        Parameters
        ----------
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> ax = res.plot_qq()
        """
        return figures.qq(self._est, ax)

    def plot_influence(self, treatment: str | None = None, *, ax: Axes | None = None) -> Axes:
        """A plot of the change in the treatment's coefficient when each row is left out.

        Parameters
        ----------
        treatment
            Any column of the model. It may be left out if one is unpenalized besides the intercept.
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> ax = res.plot_influence()
        """
        return figures.influence(self._est, treatment, ax)

    def plot_ridge_path(self, term: str | None = None, *, ax: Axes | None = None) -> Axes:
        """A plot of the leave-one-out error, or of one coefficient, against the ridge.

        Parameters
        ----------
        term
            An unpenalized column whose coefficient to draw instead.
        ax
            The Axes to draw on; by default a new figure's.

        Returns
        -------
        Axes
            What was drawn on.

        Examples
        --------
        >>> from hdreg import hdols, simulate
        >>> res = hdols("y ~ unpen(D) + x1:x200", simulate.treatment(n=100, q=200, seed=0))
        >>> ax = res.plot_ridge_path("D")
        """
        return figures.ridge_path(self._est, term, ax)

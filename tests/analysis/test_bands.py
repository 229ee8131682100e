"""Simultaneous bands, against the multivariate t distribution."""

import numpy as np
import pytest
from scipy import stats

from hdreg import HdregError, hdols
from tests.oracles import assert_close
from tests.panels import frame


def test_bands_have_the_multivariate_t_level():
    res, terms = hdols("y ~ unpen(D) + x1:x3 | unit + year", frame()), ["D", "x1", "x2", "x3"]
    bands = res.conf_int(0.1, joint=terms)
    critical = ((bands[1] - res.params[terms]) / res.bse[terms]).to_numpy()
    shape = res.cov_params().loc[terms, terms] / np.outer(res.bse[terms], res.bse[terms])
    law = stats.multivariate_t(shape=np.array(shape, order="C"), df=res.df_resid, seed=0)
    assert law.cdf(critical, lower_limit=-critical) == pytest.approx(0.9, abs=0.004)
    assert_close(res.conf_int(joint="D"), res.conf_int().loc[["D"]])
    far_out = res.conf_int(4e-8, joint=terms)  # beyond the draws, where Bonferroni's level holds
    assert_close(far_out, res.conf_int(1e-8).loc[terms])
    with pytest.raises(HdregError, match="'x1' has no standard error"):
        hdols("y ~ unpen(D) + x1:x200", frame(controls=200)).conf_int(joint="D + x1")

"""The estimators for scikit-learn."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

from tests.helpers import close

pytest.importorskip("sklearn")
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jfilt.sklearn import KalmanClassifier, KalmanRegressor

RNG = np.random.default_rng(0)
PLAIN = RNG.normal(size=(3000, 3))
XS = PLAIN * [1e-6, 1, 1e6] + [0, 1e5, 0]
YS = PLAIN @ [1, -2, 0.5] + 3 + 0.3 * RNG.normal(size=3000)
LABELS = np.argmax(PLAIN + RNG.gumbel(size=PLAIN.shape), axis=1)


@pytest.mark.parametrize("estimator", [KalmanRegressor(), KalmanClassifier()])
def test_they_pass_scikit_learns_checks(estimator):
    check_estimator(estimator, on_skip=None)


def test_the_regressor_equals_least_squares_from_any_pieces():
    model, peer = KalmanRegressor(), sm.OLS(YS, sm.add_constant(PLAIN)).fit()
    for part in np.split(np.argsort(YS), [1, 2, 10, 700]):
        model.partial_fit(XS[part], YS[part])
    expected = peer.get_prediction(sm.add_constant(PLAIN)[:9])
    close(model.predict(XS[:9], return_std=True), (expected.predicted, expected.se_obs), 1e-7)
    close((model.noise_var_, model.coef_std_ * [1e-6, 1, 1e6]), (peer.scale, peer.bse[1:]), 1e-7)


def test_the_regressor_admits_to_unknown_noise():
    assert KalmanRegressor().fit(XS[:4], YS[:4]).predict(XS[:1], return_std=True)[1] == np.inf


@pytest.mark.parametrize("labels", [LABELS, LABELS == 1])
def test_the_classifier_equals_penalised_logistic_regression(labels):
    scaler = StandardScaler().fit(XS)
    peer = LogisticRegression(C=4, tol=1e-10).fit(scaler.transform(XS), labels)
    model, streamed = KalmanClassifier().fit(XS, labels), KalmanClassifier()
    close(model.coef_ * scaler.scale_, peer.coef_, 1e-4)
    for part in np.split(np.arange(3000), [1, 2, *range(10, 3000, 50)]):
        streamed.partial_fit(XS[part], labels[part], classes=np.unique(labels))
    assert np.all(np.abs(streamed.coef_ - model.coef_) < 0.2 * model.coef_std_)


def test_the_classifier_is_less_sure_far_from_its_data():
    model = KalmanClassifier(prior_var=1e6).fit(PLAIN[:200], LABELS[:200] == 1)
    peer = sm.Logit(LABELS[:200] == 1, sm.add_constant(PLAIN[:200])).fit(disp=False)
    close(model.coef_std_[0], peer.bse[1:], 1e-3)
    draws = RNG.multivariate_normal(peer.params, peer.cov_params(), 10**5)
    expected = special.expit(draws @ [1, 10, 6, 0]).mean()
    # MacKay's formula is within 0.02 of the integral.
    assert abs(model.predict_proba([[10, 6, 0]])[0, 1] - expected) < 0.02


def test_they_work_in_a_pipeline():
    curve = make_pipeline(PolynomialFeatures(2), KalmanRegressor())
    assert cross_val_score(curve, PLAIN, YS + PLAIN[:, 0] ** 2).min() > 0.97
    assert curve.fit(PLAIN, YS).predict(PLAIN[:5], return_std=True)[1].shape == (5,)
    ring = make_pipeline(PolynomialFeatures(2), KalmanClassifier())
    assert cross_val_score(ring, PLAIN, np.sum(PLAIN**2, axis=1) > 2).min() > 0.95

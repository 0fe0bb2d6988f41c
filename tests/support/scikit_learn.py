"""What scikit-learn makes of the same data.

It is imported at the first call, since every process of a run imports every file of tests.
"""


def roc_auc(is_positive, scores, weights=None):
    from sklearn.metrics import roc_auc_score

    return roc_auc_score(is_positive, scores, sample_weight=weights)


def average_precision(is_positive, scores, weights=None):
    from sklearn.metrics import average_precision_score

    return average_precision_score(is_positive, scores, sample_weight=weights)


def logistic_fit(features, outcomes, weights=None):
    """Returns the intercept and the weights, from one row of features per review.

    C=1 is the L2 penalty of 1 that docs/audit.md states.
    """
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import StandardScaler

    model = LogisticRegression(C=1.0, solver="newton-cholesky", tol=1e-12, max_iter=1000)
    scaler = StandardScaler().fit(features, sample_weight=weights)
    model.fit(scaler.transform(features), outcomes, weights)
    return [*model.intercept_, *model.coef_[0]]

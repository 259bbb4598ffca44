import numpy as np
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression


def initial_parameters():
    return [np.zeros((3, 4)), np.zeros(3)]


def regression(parameters, epochs=1):
    model = LogisticRegression(
        solver="saga", max_iter=epochs, warm_start=True, random_state=0
    )
    model.classes_ = np.arange(3)
    model.coef_, model.intercept_ = parameters
    return model


def partition(index):
    """Three parts of different sizes."""
    features, labels = load_iris(return_X_y=True)
    rows = np.split(np.random.default_rng(0).permutation(150), [30, 80])[index]
    return features[rows], labels[rows]

import torch
from sklearn.datasets import load_digits
from torch import nn


def network():
    torch.manual_seed(0)
    features = [nn.Conv2d(1, 6, 3), nn.BatchNorm2d(6), nn.Tanh(), nn.AvgPool2d(2)]
    return nn.Sequential(*features, nn.Flatten(), nn.Linear(54, 10))


def partition(index):
    """Three parts of different sizes, as batches for training and one for testing."""
    images, labels = load_digits(return_X_y=True)
    rows = slice(*[0, 256, 768, 1792][index : index + 2])
    images = torch.tensor(images[rows] / 16).float().view(-1, 1, 8, 8)
    *train, test = zip(
        images.split(32), torch.tensor(labels[rows]).split(32), strict=True
    )
    return train, test

"""The network behind estimator=pretrained: what it was taught, what it sees, and how it is trained."""

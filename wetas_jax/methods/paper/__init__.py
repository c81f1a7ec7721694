"""The paper's Algorithm 1: the DiCNN, pseudo-labels, both losses and the segmentation."""

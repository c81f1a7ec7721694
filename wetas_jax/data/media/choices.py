"""The choices of --video_features. The flags read this module, so it imports nothing heavy."""

from typing import NamedTuple


class Architecture(NamedTuple):
    """The shape of a ResNet."""

    blocks: tuple[int, ...]  # The number of residual blocks in each stage.
    bottleneck: bool

    @property
    def channels(self) -> int:
        """The number of features: the mean and the maximum of each of the network's last feature maps."""
        return 2 * (2048 if self.bottleneck else 512)


MOTIONS = ("flow", "motion")  # Each is a module of this package, with a class `Observer`.
RESNETS = {
    "resnet18": Architecture((2, 2, 2, 2), bottleneck=False),
    "resnet34": Architecture((3, 4, 6, 3), bottleneck=False),
    "resnet50": Architecture((3, 4, 6, 3), bottleneck=True),
}
CHOICES = (*MOTIONS, *RESNETS, *(f"{first}+{second}" for first in MOTIONS for second in RESNETS))

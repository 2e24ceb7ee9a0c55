"""Between a plant's flat vectors and the (nodes, width) signals that controllers act on."""

import torch
from torch import Tensor, nn

from graphlqr.systems.layout import Slots


class Wiring(nn.Module):
    """``Slots`` for torch."""

    places: Tensor
    entries: Tensor

    def __init__(self, slots: Slots) -> None:
        super().__init__()
        self.shape, self.is_plain = (slots.nodes, slots.width), slots.is_plain
        if not self.is_plain:
            # An empty slot takes the zero that ``spread`` appends.
            entries = slots.entries.ravel() % (len(slots.places) + 1)
            self.register_buffer("places", torch.tensor(slots.places), persistent=False)
            self.register_buffer("entries", torch.tensor(entries), persistent=False)

    def spread(self, flat: Tensor) -> Tensor:
        if not self.is_plain:
            flat = nn.functional.pad(flat, (0, 1)).index_select(-1, self.entries)
        return flat.reshape(*flat.shape[:-1], *self.shape)

    def collect(self, signal: Tensor) -> Tensor:
        flat = signal.flatten(-2)
        return flat if self.is_plain else flat.index_select(-1, self.places)

"""Stand-ins for a user's own networks."""

from pathlib import Path

import torch


class Shift(torch.nn.Module):
    """One learnt displacement. It notes each training sample in `diary`, and fails on request."""

    def __init__(self, diary: str = "", fail_after: int = -1):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.zeros(1, 2, 1, 1))
        self.diary, self.steps_left = diary, fail_after

    def forward(self, frame0, frame1):
        flow = self.shift + torch.zeros_like(frame0)
        if self.training:
            self.steps_left -= 1
            if self.diary:
                with Path(self.diary).open("a") as file:
                    file.write("".join(f"{frame.double().sum().item()}\n" for frame in frame0))
        return flow * torch.nan if self.training and self.steps_left == -1 else flow


class Pyramid(Shift):
    """The same at a half and a quarter of the size, the finer first, beside something else."""

    def forward(self, frame0, frame1):
        flow = super().forward(frame0, frame1)
        return {"flows": [flow[..., ::n, ::n] / n for n in (2, 4)], "confidence": frame0}


class Interrupted(Shift):
    """Its user presses Ctrl-C in the fourth step."""

    steps = 0

    def forward(self, frame0, frame1):
        self.steps += self.training
        if self.steps > 3:
            raise KeyboardInterrupt
        return super().forward(frame0, frame1)

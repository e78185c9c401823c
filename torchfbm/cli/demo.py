"""torchfbm demo: a synthetic flow, recovered from its images."""

import time
from argparse import Namespace

import torch

from ..analysis import end_point_error, mbae, rmse
from ..core.devices import choose_device, device_of
from ..data import particle_pair, turbulent_flow
from ..flow.estimate import estimate
from ..io.outputs import picture_size
from ..plot.canvas import check_figure, save
from ..plot.comparison import draw_comparison


def run(args: Namespace) -> int:
    # A second run may replace the first one's figure, but no other image of that name.
    own = str(args.output) == "demo.png" and not picture_size(args.output)
    check_figure(args.output, overwrite=args.overwrite or own)
    device = device_of(choose_device(args.device))
    generator = torch.Generator().manual_seed(args.seed)
    truth = turbulent_flow((256, 256), 1.0, peak=5, outer=200, inner=12, generator=generator)
    frame0, frame1, _ = particle_pair(truth, density=0.08, noise=0.01, generator=generator)
    start = time.perf_counter()
    flow = estimate(frame0.to(device), frame1.to(device)).flow.cpu()
    seconds = time.perf_counter() - start
    print(f"256 x 256 particle images, moved by up to 5 px; estimated in {seconds:.2f} s")
    print(f"mean displacement     {end_point_error(0 * truth, truth).item():.3f} px")
    print(f"mean end-point error  {end_point_error(flow, truth).item():.3f} px")
    print(f"RMSE                  {rmse(flow, truth).item():.3f} px")
    print(f"mean angular error    {mbae(flow, truth).item():.2f} degrees")
    save(draw_comparison(frame0, frame1, truth, flow), args.output)
    print(f"wrote {args.output}")
    return 0

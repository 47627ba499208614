"""The options that say which model to fit. `spec.model` checks their values."""

import click

from bulkfit.cli.options.common import (
    combine_options,
    text_option,
)
from bulkfit.spec import model

model_options = combine_options(
    text_option(
        "--degree", "N|auto", "Highest power, 0 to 30 (default 1), or the best by --criterion."
    ),
    text_option("--max-degree", "N", "Highest degree that auto tries (default 8)."),
    text_option(
        "--criterion", model.CRITERIA, "Of auto. Default bicc: BIC, mended for short series."
    ),
    text_option(
        "--solver", model.SOLVERS, "Default auto: the fastest one that vouches for 15 digits."
    ),
    click.option("--no-intercept", is_flag=True, help="Pass through the origin."),
    text_option("--through", "X,Y", "Pass through this point."),
    text_option(
        "--robust", tuple(model.DEFAULT_TUNING), "Resist outliers, drop them, or pass under peaks."
    ),
    text_option("--tuning", "K", "The constant of --robust (default 1.345, 4.685, 3 and 1)."),
    text_option("--x-transform", model.TRANSFORMS, "Fit against this function of x."),
    text_option("--y-transform", model.TRANSFORMS, "Fit this function of y."),
    text_option("--x-range", "LOW..HIGH", "Fit only these x or dates; repeats.", multiple=True),
)

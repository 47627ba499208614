"""The options that say what to fit."""

import click

from bulkfit.cli.options import option, together
from bulkfit.spec import model

model_options = together(
    option("--degree", "N|auto", "Highest power, 0 to 30 (default 1), or the best by --criterion."),
    option("--max-degree", "N", "Highest degree that auto tries (default 8)."),
    option("--criterion", model.CRITERIA, "Of auto. Default bicc: BIC, mended for short series."),
    option("--solver", model.SOLVERS, "Default auto: the fastest one that vouches for 15 digits."),
    click.option("--no-intercept", is_flag=True, help="Pass through the origin."),
    option("--through", "X,Y", "Pass through this point."),
    option(
        "--robust", tuple(model.DEFAULT_TUNING), "Resist outliers, drop them, or pass under peaks."
    ),
    option("--tuning", "K", "The constant of --robust (default 1.345, 4.685, 3 and 1)."),
    option("--x-transform", model.TRANSFORMS, "Fit against this function of x."),
    option("--y-transform", model.TRANSFORMS, "Fit this function of y."),
    option("--x-range", "LOW..HIGH", "Fit only these x or dates; repeats.", multiple=True),
)

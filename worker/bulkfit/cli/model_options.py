"""The options that say what to fit."""

import click

from bulkfit.cli.options import option, together
from bulkfit.spec import model

model_options = together(
    option("--degree", "N|auto", "Highest power, 0 to 30 (default 1), or the one of lowest BIC."),
    option("--max-degree", "N", "Highest degree that auto tries (default 8)."),
    option("--solver", model.SOLVERS, "Default auto: the fastest one that vouches for 15 digits."),
    click.option("--no-intercept", is_flag=True, help="Pass through the origin."),
    option("--through", "X,Y", "Pass through this point."),
    option("--robust", model.LOSSES, "Resist outliers."),
)

"""Every figure of the notebooks and of the results."""

from opfcert.pictures.style import (
    AXIS,
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    MARKERS,
    ORANGE,
    PINK,
    RED,
    SKY,
    TEX,
    panels,
)
from opfcert.report.figures.grids import grid_map, region_slice
from opfcert.report.figures.networks import figure1, training_curves
from opfcert.report.figures.proofs import (
    bound_stages,
    brackets_over_time,
    samples_against_proof,
    two_brackets,
    witness_places,
)
from opfcert.report.figures.results import figure2, price_of_safety, robust_figure

"""What the notebooks need for teaching: code on display, sliders, and checks for the exercises."""

from opfcert.course.display import show, slider

__all__ = ["show", "slider"]

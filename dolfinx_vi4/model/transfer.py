"""The former name of ``refined_data``."""

from dolfinx_vi4.model.refined_data import prolong, transferred, transferred_form

__all__ = ["prolong", "transferred", "transferred_form"]

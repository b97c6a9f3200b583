from .field import field_band as field_band

"""Tables as people save them: reading, columns, levels, stacking and writing.
May import `disk` and our errors and messages, and not torch."""

from spatiotorch.tables.columns import column, describe_rows, drop_missing, has_column, numeric_column
from spatiotorch.tables.levels import Levels
from spatiotorch.tables.missing_codes import warn_of_missing_codes
from spatiotorch.tables.read.files import read_text
from spatiotorch.tables.read.gis import input_checksum, is_gis_file
from spatiotorch.tables.read.reading import read_table
from spatiotorch.tables.read.shapes import read_shapes, shapes_as_geojson, shapes_from_geojson
from spatiotorch.tables.stacking import own_rows, stack_responses
from spatiotorch.tables.writing import write_csv

{% if columns %}
# The columns were guessed from their names. Check them, add covariates, and run: spatiotorch fit THIS_FILE --out run
# The table has: {{ columns[:60] | yaml }}{{ " and more" if columns[60:] }}
{% else %}
# Put in your own file and column names, then run: spatiotorch fit THIS_FILE --out run
{% endif %}
# Paths are relative to this file. To use a key that is commented out, remove the "# " before it.

data:
  path: {{ (path or "samples.csv") | yaml }} ## CSV, TSV, gzip, Excel, Parquet, .rds, .rda or a GIS file
  # query: year >= 2005 ## use only the rows that pass
  # missing: [-999] ## codes that mean "no value"
  # drop_missing: [depth] ## drop, and count, the rows with no value in these columns
  # sheet: Hauls ## a worksheet, or a data frame of an .rda file
  # encoding: cp1250 ## encoding, delimiter, decimal and header_row are found unless given

"""Reading tables: text files and workbooks."""

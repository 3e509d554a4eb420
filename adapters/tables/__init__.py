"""Users' tables, as spreadsheets and exports really save them: prices, histories and tag lists."""

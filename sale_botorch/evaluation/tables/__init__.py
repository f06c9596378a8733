"""Tables of numbers, as people, spreadsheets and programs write them."""

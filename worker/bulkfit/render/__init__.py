"""Tables, exports, plots and the report. Users' text stays text in every one of them."""

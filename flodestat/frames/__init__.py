"""`FunctionalDataFrame`: checking, reshaping and viewing tables of trials."""

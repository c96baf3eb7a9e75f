"""The utility's end of OpenADR."""

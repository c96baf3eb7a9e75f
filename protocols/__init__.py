"""Wire formats to and from plain typed values. Nothing here makes an energy decision."""

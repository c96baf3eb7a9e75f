"""The utility's end of OpenADR."""

import warnings

# openleadr imports signxml, which warns of key types that nobody here uses.
warnings.filterwarnings("ignore", "DSA is deprecated", module="signxml")

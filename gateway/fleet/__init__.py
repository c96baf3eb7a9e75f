"""The fleet desk: what work there is, where the vehicles are, and what each should do."""

"""PSS/E cases. ANDES's own reader drops and changes data without a word, so this one is ours."""

"""sbi's MAF, NSF and MDN, run from plain arrays without torch."""

"""Reading sbi's objects. Everything here imports torch."""

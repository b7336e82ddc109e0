"""Every option, declared once. Keywords, flags, job files, help and stored attributes all follow from here."""

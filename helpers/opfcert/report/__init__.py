"""What the stored results say: tables, figures, the verdict on the paper, and the audit."""

"""Write proof files, and hold them against a certificate. Only `checker.py` is trusted.

That file is a link to checker/check_proof.py. The writer builds its programs from the checker's own
facts, lets the search close them, and notes the steps.
"""

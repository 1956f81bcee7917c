"""The paper's eight rules, DFN1-4 and BUN1-4: branch and bound on a tree."""

"""The kinds of dynamics that `dynamics` names, one file for each."""
